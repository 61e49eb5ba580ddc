"""y = A x + noise, for the caller's own linear map A."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from recon.estimate.indirect import first_look, least_squares
from recon.estimate.ranges import extremes
from recon.noise import Noise
from recon.operators import LinearMap, Wrapped
from recon.operators.structure import Shape
from recon.operators.wrapped import is_physics
from recon.priors import Filter, choose_prior
from recon.priors.huber import Huber
from recon.tasks.definitions.base import Arguments, BaseImaging, Trial
from recon.tasks.forward.any_operator import Folded, folded, measured, with_unit_gain
from recon.tasks.forward.models import Forward, View
from recon.tasks.forward.simulation import as_batch, from_batch
from recon.tasks.inputs import tracking
from recon.tasks.inputs.layout import Layout
from recon.tasks.inputs.options import Options, numbers, per_prior
from recon.tasks.inputs.signatures import TaskOptions, documented
from recon.tasks.result import Pixels, Result
from recon.tasks.running.call import Call

# The automatic weights were fitted on blurs. Data that are no picture, such as a sinogram, keep more of the fine detail
# at one column norm, and need these powers of it. They were fitted on scans of scikit-image's coins and astronaut.
_SPREAD_NORM, _SPREAD_FILTER = 0.3, 0.05


@documented("operator")
def restore(
    y: Pixels, operator: LinearMap | Any, shape: Sequence[int], **options: Unpack[TaskOptions]
) -> Result[Pixels]:
    """Invert your own linear map, from tensors (B, C, *shape) to tensors (B, C, ...) of any shape.

    It is a ``LinearMap`` or a linear physics of deepinv, and must treat the images of a batch alike and apart. ``y``
    has the axes of the result, with those of the data in place of the spatial ones; complex data stand for real ones
    with a last axis of two. ``tol`` is a share of the range of the scene, which a few steps of least squares estimate.
    """
    checked = Options.of(options, "operator")
    size = tuple(shape) if np.iterable(shape) else ()
    if len(size) not in (2, 3) or not all(isinstance(length, Integral) and length > 0 for length in size):
        raise ValueError(f"shape is the scene's spatial size, 2 or 3 positive integers, not {shape!r}")
    layout, operator = _laid_out(y, _as_map(operator, size, "the operator must be"), size, checked)
    checked.warn_of_scale(y, layout.images)
    forward, checked = measured(operator, size, layout.images), checked.for_images(layout.images)
    if checked.data_range == "full":  # all in the data's own units
        return Call(layout, forward, checked).run()
    return _with_unit_gain(layout, forward, checked)


def _as_map(operator: Any, size: Shape, what: str = "task.operator must give") -> LinearMap:
    if is_physics(operator):
        return Wrapped(operator, size)
    if not isinstance(operator, LinearMap):
        raise TypeError(f"{what} a recon.operators.LinearMap, not {type(operator).__name__}")
    return operator


def _laid_out(y: Any, operator: LinearMap, size: Shape, options: Options) -> tuple[Layout, LinearMap]:
    """The data with as many spatial axes as the scene has, and the operator that gives them so."""
    y, axes, ndim = y if isinstance(y, Tensor | np.ndarray) else np.asarray(y), options.axes, len(size)
    if isinstance(y, Tensor) and y.is_complex():
        y = torch.view_as_real(y.resolve_conj())
    elif not isinstance(y, Tensor) and np.iscomplexobj(y):
        y = np.stack([y.real, y.imag], -1)
    if axes is not None and 2 + ("Z" in axes.upper()) != ndim:
        raise ValueError(f"shape is the scene's spatial size, and {size} does not go with axes={axes!r}")
    try:
        layout = Layout(y, axes, options.device)
    except ValueError:  # the data need not look like an image
        layout = None
    like = Layout(y.reshape(-1)[:1].reshape(1, 1), None, options.device).images if layout is None else layout.images
    data = _data_shape(operator, size, like)
    if layout is not None and layout.size == data and layout.ndim == ndim:
        return layout, operator
    others = y.ndim - len(data)
    letters = "ZYX"[-ndim:]
    if axes is not None:
        first = axes.upper().find(letters)
    else:  # as for images: a tensor has its channels in front, and an array its colours last
        first, axes = (others, "BC"[2 - others :] + letters) if isinstance(y, Tensor) else (0, letters + "C" * others)
    fits = 0 <= first <= others == len(axes) - ndim and tuple(y.shape[first : first + len(data)]) == data
    if not fits or (options.axes is None and others and not isinstance(y, Tensor) and y.shape[len(data) :] != (3,)):
        raise ValueError(
            f"{operator!r} maps a scene of shape {size} to data of shape {data}, but y has shape {tuple(y.shape)}; "
            f"name any other axes, as in axes='B{letters}'"
        )
    y = y.reshape(*y.shape[:first], *folded(data, ndim), *y.shape[first + len(data) :])
    return Layout(y, axes, options.device), operator if len(data) == ndim else Folded(operator, data, ndim)


@torch.no_grad()
def _data_shape(operator: LinearMap, size: Shape, like: Tensor) -> Shape:
    """An operator may need the data's number of channels, which is only known if they look like an image."""
    for channels in dict.fromkeys((like.shape[1], 1)):
        try:
            found = operator.output_shape((1, channels, *size), like)
        except (ValueError, RuntimeError):
            if channels == 1:
                raise
        else:
            if found[:2] == (1, channels) and len(found) > 2:
                return found[2:]
    raise ValueError(f"{operator!r} must keep the batch and channel axes of a scene of shape {(1, 1, *size)}")


def _with_unit_gain(layout: Layout, forward: Forward, options: Options) -> Result:
    """Solve with the operator and the data divided by the gain, so that their units can make no difference."""
    gain, count, parts = forward.gain, len(layout.images), choose_prior(options.prior).parts
    low, high = extremes([layout.images], None)
    y, automatic = layout.images / gain, options.weight is None
    forward = with_unit_gain(forward, y, looks=automatic)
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
    elif layout.size != forward.size:
        filtered = any(isinstance(part, Filter) for part in parts)
        changes["strength"] = options.strength * forward.column_norm ** -(_SPREAD_FILTER if filtered else _SPREAD_NORM)
    needs_noise = automatic and options.sigma is None and options.noise in ("auto", "gaussian")
    needs_noise = needs_noise and layout.size != forward.size  # a picture's own noise can be measured as usual
    if options.data_range is None and options.keeps_full_range and any(isinstance(part, Huber) for part in parts):
        changes["data_range"] = np.where(high > low, high - low, 1)  # its delta is a documented share of this
    if needs_noise or (options.data_range is None and not changes.keys() & {"data_range"} and not forward.is_identity):
        ranges, sigmas = first_look(forward.views[0].operator, y, needs_noise)
        changes |= {"data_range": ranges} if options.data_range is None else {}
        changes |= {"sigma": sigmas, "noise": "gaussian"} if needs_noise else {}
    tracked = [layout.tracked(layout.given, layout.images) / gain] if options.differentiable else None
    result = Call(layout, forward, replace(options, **changes), [y], tracked=tracked).run()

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
    def check(self, keys: Mapping[str, Any], psfs: list[np.ndarray]) -> None:
        _as_map(keys["operator"], ())

    def arguments(self, trial: Trial) -> Arguments:
        return {"shape": trial.size, "operator": _as_map(trial.keys["operator"], trial.size)}

    def model(self, given: Arguments, size: tuple[int, ...]) -> Forward:
        return Forward([View(_as_map(given["operator"], given["shape"]))], given["shape"])

    def simulate(self, scene: np.ndarray, given: Arguments, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        return scene, trial.add_noise(_through(given["operator"], scene, trial))

    def as_result(self, observed: np.ndarray, truth: np.ndarray | None, trial: Trial) -> np.ndarray:
        same = truth is None or truth.shape == observed.shape
        operator = _as_map(trial.keys["operator"], trial.size)
        return observed if same else _through(lambda y: least_squares(operator, y, 1)[0], observed, trial)


def _through(operator: Callable[[Tensor], Tensor], image: np.ndarray, trial: Trial) -> np.ndarray:
    return from_batch(operator(as_batch(image.astype(trial.dtype), trial.axes)), trial.axes, image.shape)
