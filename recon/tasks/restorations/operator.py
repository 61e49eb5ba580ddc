"""y = A x + noise, for the caller's own linear map A."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from recon.estimate import sinogram
from recon.estimate.capture import filled
from recon.estimate.indirect import drawn, first_look, least_squares, smooth_phase
from recon.estimate.ranges import extremes
from recon.noise import Noise
from recon.operators import FourierSampling, LinearMap, Mask, Radon, Wrapped
from recon.operators.structure import Shape
from recon.operators.trust import check_linear, parts_of
from recon.operators.wrapped import is_physics
from recon.priors import Filter, choose_prior
from recon.priors.huber import Huber
from recon.tasks.forward import trust
from recon.tasks.forward.any_operator import Turned, ViewMeans, measured, with_unit_gain
from recon.tasks.forward.models import Forward, View
from recon.tasks.forward.simulation import as_batch, from_batch
from recon.tasks.inputs import tracking
from recon.tasks.inputs.layout import Layout
from recon.tasks.inputs.measurements import Measurements, Through, measurements
from recon.tasks.inputs.options import Options, numbers, per_prior
from recon.tasks.inputs.signatures import RestoreOptions, documented
from recon.tasks.objective.model import has_filter
from recon.tasks.restorations.base import Arguments, BaseImaging, Trial
from recon.tasks.result import Pixels, Result, SetAside
from recon.tasks.special_calls.apart import run_each
from recon.tasks.steps.call import Call

# The automatic weights were fitted on blurs. Data that are no picture, such as a sinogram, keep more of the fine detail
# at one column norm, and need these powers of it. They were fitted on scans of scikit-image's coins and astronaut.
_SPREAD_NORM, _SPREAD_FILTER = 0.3, 0.05


@documented("operator")
def restore(
    y: Pixels, operator: LinearMap | Any, shape: Sequence[int], **options: Unpack[RestoreOptions]
) -> Result[Pixels]:
    """Invert any linear map A: find x from y = A x + noise.

    The data term is ½ Σ mask·(A x − y)² / variance. ``tol`` is a share of the scene's range, which ten steps of least
    squares estimate; with ``prior="huber"`` and a given weight it is a share of the data's range.

    Args:
        y: The data. They have the axes of the result, with their own in place of the spatial ones. For a real scene,
            complex data stand for real ones with a last axis of two.
        operator: A ``LinearMap``, or a linear physics of deepinv, from tensors ``(B, C, *shape)`` to tensors
            ``(B, C, ...)``. It must treat the images of a batch alike and apart.
        shape: The spatial size of the scene, as two or three integers.

    Returns:
        A ``Result``. Its ``image`` has the spatial size ``shape``.

    Example:
        >>> import torch, recon
        >>> square = torch.nn.functional.pad(torch.ones(12, 12), (6, 6, 6, 6))
        >>> scanner = recon.operators.Radon((24, 24), 20)
        >>> result = recon.restore(scanner(square), scanner, (24, 24), prior="tv", weight=0.01)
        >>> bool((result.image - square).std() < 0.02)
        True
    """
    checked = Options.of(options, "operator")
    size: Shape = tuple(shape) if np.iterable(shape) else ()
    given = _as_map(operator, size, "the operator must be")
    if len(size) not in (2, 3) or not all(isinstance(length, Integral) and length > 0 for length in size):
        raise ValueError(f"shape is the scene's spatial size, 2 or 3 positive integers, not {shape!r}")
    trust.check_axes(given, size)
    layout, operator, weights = data = measurements(y, given, size, checked)
    checked.warn_of_scale(y, layout.images)
    check_linear(operator, given, (1, layout.images.shape[1], *size), layout.images)
    checked = replace(checked, mask=None, variance=None, sigma=checked.sigma if checked.variance is None else 1.0)
    if _corrects(operator, checked) and (dead := _dead_in(data)) is not None:
        data = data._replace(weights=(weights := ~dead * (1.0 if weights is None else weights)).to(layout.images))
    if any(isinstance(part, FourierSampling) and part.coils is not None for part in parts_of(given)):
        data = data._replace(layout=_within_coils(layout, operator, checked))
    is_alike = weights is None or bool((weights == weights[:1]).all())
    if len(layout.images) == 1 or is_alike and not (_turns(checked) or _corrects(operator, checked)):
        result = _restored(data, size, checked)
    elif checked.differentiable:
        raise ValueError("differentiable=True needs one mask and one variance for all images of a batch")
    else:

        def one(index: int, own: Layout, options: Options) -> Result:
            return _restored(Measurements(own, operator, None if weights is None else weights[[index]]), size, options)

        result = run_each(data.layout, checked, one, size)
    masked = 0 if weights is None else int((weights == 0).sum())
    return replace(result, set_aside=SetAside(masked)) if masked else result


def _as_map(operator: Any, size: Shape, what: str = "task.operator must give") -> LinearMap:
    if is_physics(operator):
        return Wrapped(operator, size)
    if not isinstance(operator, LinearMap):
        raise TypeError(f"{what} a recon.operators.LinearMap, not {type(operator).__name__}")
    return operator


def _is_filtered(options: Options) -> bool:
    return has_filter(choose_prior(options.prior))


def _turns(options: Options) -> bool:
    """A filter takes the two parts of a complex scene apart, so it gets them in step with the scene's own phase."""
    return options.complex and _is_filtered(options) and not options.differentiable


def _radon(operator: LinearMap) -> tuple[Radon | None, float]:
    """The ``Radon`` that the operator is a multiple of, and that factor."""
    if factor := getattr(operator, "factor", 0) if hasattr(operator, "inner") else 0:
        radon, inner = _radon(operator.inner)  # type: ignore[attr-defined]
        return radon, inner * factor
    return operator if type(operator) is Radon else None, 1.0


def _corrects(operator: LinearMap, options: Options) -> bool:
    """A given weight asks for the minimiser of the model as it stands."""
    is_free = options.weight is None and not isinstance(options.data_range, str) and not options.differentiable
    return _radon(operator)[0] is not None and is_free and options.noise in ("auto", "gaussian")


@torch.no_grad()
def _within_coils(layout: Layout, operator: LinearMap, options: Options) -> Layout:
    """Coil maps are set to zero where there is no object. The prior would fill that in with its surroundings."""
    is_seen = operator.adjoint(drawn(torch.randn, layout.images[:1].shape, layout.images)) != 0
    if is_seen.all():
        return layout
    nothing = float(np.clip(0, *options.limits(-math.inf)))
    return Through(layout, layout.images, lambda scenes: scenes.where(is_seen, nothing), lambda scenes: scenes)


def _dead_in(data: Measurements) -> Tensor | None:
    y = data.layout.images
    if data.weights is not None:
        y = y.where(data.weights > 0, 0)
        extremes([y], data.weights > 0)
        y = filled(y, data.weights > 0)
    return sinogram.dead_readings(y * math.copysign(1, _radon(data.operator)[1]))


def _restored(data: Measurements, size: Shape, options: Options) -> Result:
    """Of images that share their weights."""
    layout, operator, weights = data
    y, given, shown, observed = layout.images, operator, None, None
    if weights is not None:
        y, observed, weights = y.where(weights > 0, 0), weights > 0, weights[:1]
    extremes([y], observed)  # refuses NaN, and a mask that leaves nothing
    options = options.for_images(y)
    whitening: LinearMap | None = None if weights is None else Mask(weights)
    means = None
    radon, factor = _radon(operator)
    if radon is not None:
        trust.check_centre(radon, (y if observed is None else filled(y, observed)) / factor)
    if radon is not None and _corrects(operator, options):
        rows, columns = sinogram.margins(radon, y / factor, whitening)
        if rows or columns:
            operator = factor * radon.grown(rows, columns)
            inner = zip(size, (0, rows, columns)[-len(size) :], strict=True)
            shown = tuple(slice(margin, margin + length) for length, margin in inner)
            size = tuple(part.start + part.stop for part in shown)
        means = sinogram.trust_in_means(y, radon.centre, observed)
    if whitening is not None:
        operator, y = whitening @ operator, whitening(y)
    if _turns(options):
        turned = Turned(smooth_phase(operator, y))
        operator, layout = operator @ turned, Through(layout, layout.images, turned, turned.adjoint)
    forward = replace(measured(operator, size, y), shown=shown)
    if means is not None:  # after the measuring, since the weights were fitted to plain sinograms
        centring = ViewMeans(means, weights)
        if options.sigma is None:  # either reading counts something else as noise
            levels = first_look(operator, y, True)[1], first_look(centring @ operator, centring(y), True)[1]
            options = replace(options, sigma=np.array(levels).min(0), noise="gaussian")
        forward, y = replace(forward, views=[View(centring @ operator)]), centring(y)
    tracked = layout.tracked(layout.given, layout.images) if options.differentiable else None
    if tracked is not None and weights is not None:
        tracked = tracked.where(weights > 0, 0) * weights
    if options.data_range == "full":  # all in the data's own units
        return Call(layout, forward, options, [y], tracked=None if tracked is None else [tracked]).run()
    return _with_unit_gain(layout, forward, options, y, tracked, _hint(given, options))


def _hint(operator: LinearMap, options: Options) -> str:
    if any(isinstance(part, Radon) for part in parts_of(operator)):
        cure = "check its angles, which are in degrees, and its centre, which recon.operators.find_centre finds"
        return cure + "; with no weight given, a wider object and detector offsets are allowed for" * (
            options.weight is not None
        )
    cure = "check it, and leave out bad values with mask="
    return cure + "; if the scene has a phase, pass complex=True" * (not options.complex)


def _with_unit_gain(
    layout: Layout, forward: Forward, options: Options, y: Tensor, tracked: Tensor | None, hint: str
) -> Result:
    """Solve with the operator and the data divided by the gain, so that their units can make no difference."""
    gain, count, parts = forward.gain, len(y), choose_prior(options.prior).parts
    low, high = extremes([y], None)
    y, automatic = y / gain, options.weight is None
    forward = with_unit_gain(forward, y, looks=automatic)
    operator, is_picture = forward.views[0].operator, layout.size == forward.size
    models = options.noise_models(count)
    changes: dict[str, Any] = {}
    tracking.frames(layout, options, None)  # it refuses what the conversions below would hide
    if not isinstance(options.noise, str):
        changes["noise"] = [model.rescaled(0, gain) for model in models]
    for name in ("sigma", "gain", "background") if options.noise != "impulse" else ():
        if (value := getattr(options, name)) is not None:
            changes[name] = numbers(value, name) / gain
    # A sum of squares is of degree two in the data and the other terms of degree one. A filter's weight is a level.
    units = np.array([gain ** (models[0].quadratic + (not isinstance(part, Filter))) for part in parts])
    if not automatic:
        changes["weight"] = per_prior(options.weight, [part.name for part in parts], count) / units
        if (factors := tracking.weight_factors(options, choose_prior(options.prior), y)) is not None:
            changes["weight"] = torch.from_numpy(changes["weight"]).to(factors) * factors
    elif not is_picture:
        spread = _SPREAD_FILTER if _is_filtered(options) else _SPREAD_NORM
        changes["strength"] = options.strength * forward.column_norm**-spread
    # A whole picture's own noise can be measured as usual.
    is_unknown = (
        options.sigma is None and options.noise in ("auto", "gaussian") and (not is_picture or forward.missing > 0)
    )
    if options.data_range is None and options.keeps_full_range and any(isinstance(part, Huber) for part in parts):
        changes["data_range"] = np.where(high > low, high - low, 1)  # its delta is a documented share of this
    needs_range = options.data_range is None and "data_range" not in changes and not forward.is_identity
    if (needs_level := is_unknown and automatic) or needs_range:
        ranges, levels = first_look(operator, y, needs_level)
        changes |= {"data_range": ranges} if needs_range else {}
        changes |= {"sigma": levels, "noise": "gaussian"} if needs_level else {}
    call = Call(
        layout, forward, replace(options, **changes), [y], tracked=None if tracked is None else [tracked / gain]
    )
    scenes: list[Tensor] = []
    result = call.run(scenes.append)
    has_level = is_unknown or result.sigma is not None
    if result.converged and has_level and options.noise != "impulse" and not forward.is_identity:
        refit = not automatic or options.strength > 1
        trust.warn_if_unexplained(operator, y, torch.cat(scenes), result.sigma, refit, hint)

    def restored(noise: Noise) -> Noise:
        return noise.rescaled(0, 1 / gain)

    noise = tuple(map(restored, result.noise)) if layout.batched else restored(result.noise)
    sigmas = np.array([model.sigma for model in (noise if isinstance(noise, tuple) else [noise])])
    weights = np.reshape(result.weight, (count, -1)) * units
    return replace(
        result,
        weight=layout.report(weights[:, 0] if len(parts) == 1 else weights),
        sigma=None if result.sigma is None else layout.report(sigmas),
        noise=noise,
    )


class Imaging(BaseImaging):
    is_indirect = True

    def check(self, keys: Mapping[str, Any], psfs: list[np.ndarray]) -> None:
        _as_map(keys["operator"], ())

    def scene_size(self, keys: Mapping[str, Any]) -> tuple[int, ...] | None:
        shape = keys["shape"] or getattr(keys["operator"], "shape", None)
        return None if shape is None else tuple(shape)

    def arguments(self, trial: Trial) -> Arguments:
        return {"shape": trial.size, "operator": _as_map(trial.keys["operator"], trial.size)}

    def model(self, given: Arguments, size: tuple[int, ...]) -> Forward:
        return Forward([View(_as_map(given["operator"], given["shape"]))], given["shape"])

    def simulate(self, scene: np.ndarray, given: Arguments, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        return scene, trial.add_noise(_through(given["operator"], scene, trial))

    def as_result(self, observed: np.ndarray, truth: np.ndarray | None, trial: Trial) -> np.ndarray:
        """One step of least squares, or its modulus if the data are complex."""
        operator = _as_map(trial.keys["operator"], trial.size)
        options = Options(axes=trial.axes, complex=np.iscomplexobj(observed))
        layout, operator, _ = measurements(np.nan_to_num(observed, posinf=0, neginf=0), operator, trial.size, options)
        if layout.size == trial.size and not options.complex:
            return np.nan_to_num(observed)
        scene = layout.export(least_squares(operator, layout.images, 1)[0])
        return abs(scene) if options.complex else scene


def _through(operator: Callable[[Tensor], Tensor], image: np.ndarray, trial: Trial) -> np.ndarray:
    return from_batch(operator(as_batch(image.astype(trial.dtype), trial.axes)), trial.axes, image.shape)
