"""One call of a task: calibrate the batch, take it through the engine a few images at a time, and gather the result."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.estimate import srgb
from recon.estimate.bars import find_bars
from recon.estimate.calibrate import calibrate
from recon.estimate.calibration import Calibration
from recon.estimate.capture import Capture, cropped, normalized
from recon.estimate.clipping import clipping_errors, ends_of
from recon.estimate.ground import continued
from recon.estimate.outliers import Outliers, find_outliers
from recon.estimate.patterns import patterns
from recon.estimate.ranges import extremes
from recon.kernels.sharing import sharing
from recon.noise import Noise
from recon.noise.base import spread
from recon.noise.components import Components
from recon.priors import Filter, Learned, Prior, Setting
from recon.priors.learned import own_weights
from recon.tasks.forward.models import Forward
from recon.tasks.inputs import light, tracking
from recon.tasks.inputs.devices import free_memory
from recon.tasks.inputs.layout import Layout
from recon.tasks.inputs.options import FAR_APART, Options, per_prior
from recon.tasks.model.data import Data
from recon.tasks.model.flux import with_flux_of
from recon.tasks.model.weights import Model, automatic_weights
from recon.tasks.result import Result, SetAside, Unconverged
from recon.tasks.running.blank import Blank
from recon.tasks.running.progress import Bar
from recon.tasks.running.solving import solve_model
from recon.tasks.stored.checkpoints import Checkpoints, Outdated, Solved, has_former_stripes
from recon.tasks.stored.identity import Identity, identity_of
from recon.tasks.stored.stripes import stripe_offsets

_CHUNK = 512 * 512  # values in one problem: enough to hide Python's overhead, few enough to stay in the cache
_GPU_CHUNK, _GPU_FLOATS = 1 << 24, 128  # enough values to fill a GPU, and the numbers to leave room for with each
CUT_SHORT = ("interrupted", "stopped")


def _chunk_size(like: Tensor) -> int:
    return min(_GPU_CHUNK, free_memory(like.device) // (_GPU_FLOATS * like.element_size())) if like.is_cuda else _CHUNK


def _chunks(most: int, kinds: Sequence[object]) -> Iterator[slice]:
    """Runs of up to ``most`` images of one kind."""
    for _, group in itertools.groupby(range(len(kinds)), kinds.__getitem__):
        run = list(group)
        yield from (slice(first, min(first + most, run[-1] + 1)) for first in run[::most])


def _kind(one: Calibration) -> object:
    """Images can share a problem if they have one prior, and their data terms have the same form and operators."""
    noise, prior = one.noise, (one.suits_network, one.components and one.components.is_colour)
    is_even, has_tikhonov = (
        getattr(getattr(noise, "sensor", noise), "is_even", True),
        bool(getattr(noise, "tikhonov", 0)),
    )
    return type(noise), is_even, getattr(noise, "whitening", None), has_tikhonov, prior


def names_of(priors: Iterable[str]) -> str:
    """The images of a batch may have had different ones."""
    return " and ".join(sorted(set(priors)))


def bars_in(frames: list[Tensor], options: Options) -> Tensor | None:
    """The bars around blurred frames. A caller who masks, and the job that a tile is part of, have seen to them."""
    is_tile = options.calibrations is not None and options.request is None
    if options.mask is not None or is_tile or not options.judges_pixels:
        return None
    found = [find_bars(frame) for frame in frames]
    return None if any(bars is None for bars in found) else reduce(torch.logical_and, found)  # type: ignore[arg-type]


class Call:
    """The restoration of ``frames``, by default the layout's own images. Nothing is measured or solved until asked.

    With ``observed``, the other pixels are filled in. ``tracked`` has the frames as autograd knows them. ``psf`` is
    the blur of ``forward``, if that was estimated.
    """

    def __init__(
        self,
        layout: Layout,
        forward: Forward,
        options: Options,
        frames: list[Tensor] | None = None,
        observed: Tensor | None = None,
        tracked: list[Tensor] | None = None,
        psf: np.ndarray | None = None,
    ) -> None:
        frames, self._tracked = frames or [layout.images], tracking.frames(layout, options, tracked)
        self._given = frames
        self._blank = Blank.of(frames, options, forward, is_denoising=forward.is_identity and observed is None)
        frames, self._tracked = self._blank.hidden(frames), self._tracked and self._blank.hidden(self._tracked)
        if options.light == "srgb":
            frames, options = light.in_linear_light(frames, options)
            self._tracked = self._tracked and [srgb.decoded(frame) for frame in self._tracked]
        self.layout, self.forward, self.options = layout, forward, options
        enlarges = forward.keeps_constants and forward.missing > 0
        self.prior = options.chosen_prior(
            enlarges or forward.is_plane_blur or forward.is_identity and observed is None, layout.ndim
        )
        is_blurred = forward.is_plane_blur and max(forward.widths) > 1
        is_learned = any(isinstance(part, Learned) for part in self.prior.parts)
        self.offers_network = is_blurred and is_learned and own_weights(self.prior) is None
        self._setting = Setting(frames[0].shape[1], voxel := options.voxel(layout.ndim), options.complex)
        self._fills, self._psf = observed is not None, None if psf is None else tuple(map(tuple, psf.tolist()))
        self._at_once = max(1, _chunk_size(frames[0]) // (self._setting.channels * math.prod(forward.size)))
        self._observed = observed = observed if options.mask is None else layout.mask(options.mask)
        self._bars = bars_in(frames, options) if forward.blurs and not forward.missing else None
        self.capture = Capture(
            frames,
            observed if self._bars is None else ~self._bars,
            forward.blurs,
            is_plain_blur=forward.boundary is not None,
            is_sampled=bool(forward.missing),
            is_volume=layout.ndim == 3 and voxel[0] < FAR_APART * min(voxel),
        )
        self.capture = self.capture.without(self._blank.masked)

    @sharing()
    def measure(self, ends: np.ndarray | None = None) -> tuple[list[Calibration], Outliers]:
        """The calibrations, unless the call was given them, and the outliers. See ``calibrate`` for ``ends``."""
        capture, options = self.capture.without(self._blank.passed_over), self.options
        if options.calibrations is not None:
            extremes(capture.frames, capture.observed)  # refuses NaN
            return list(options.calibrations), find_outliers(capture, options.calibrations)
        filtered = any(isinstance(part, Filter) for part in self.prior.parts)
        settings = options.settings(len(capture.frames[0]), filtered, self.forward.keeps_constants)
        settings = replace(settings, doubts_psf=self._psf is None, keeps_light=options.weight is None)
        shows_channels = self.forward.is_identity or self.forward.keeps_constants and self.forward.missing > 0
        settings = replace(settings, offers_network=self.offers_network, finds_components=filtered and shows_channels)
        if ends is not None and options.light == "srgb":
            ends = srgb.decoded(torch.from_numpy(ends)).numpy()
        calibrations, outliers = calibrate(capture, settings, ends)
        return [replace(one, psf=self._psf, blanks=self._blank.sought) for one in calibrations], outliers

    def weights(self, calibrations: list[Calibration], outliers: Outliers) -> np.ndarray:
        """In the data's units, with a row for each image and a column for each part of the prior."""
        options = self.options
        if options.weight is not None:
            names = [part.name for part in self.prior.parts]
            return options.strength * per_prior(options.weight, names, len(calibrations))
        chunks = _chunks(self._at_once, [type(one.noise) for one in calibrations])
        found = [automatic_weights(self.prior, self._setting, self._data(calibrations, outliers, r)) for r in chunks]
        return options.strength * (np.concatenate(found) * _weight_units(calibrations))

    @sharing()
    def run(self, keep: Callable[[Tensor], None] | None = None) -> Result:
        """``keep`` gets the whole scenes of each chunk, with any margin."""
        try:
            return self._run(keep)
        except Outdated:  # the checkpoint's calibrations may be outdated too, so measure again
            self.options = replace(self.options, calibrations=None)
            return self._run(keep)

    def _run(self, keep: Callable[[Tensor], None] | None) -> Result:
        options, layout = self.options, self.layout
        calibrations, outliers = self.measure()
        if options.request is not None and not all(one.suits_network for one in calibrations):
            calibrations = [replace(one, suits_network=False) for one in calibrations]  # a checkpoint holds one solve
        weights, noise = self.weights(calibrations, outliers), [one.noise for one in calibrations]
        factors, reference = tracking.weight_factors(options, self.prior, self.capture.frames[0]), self._reference()
        chunks = list(_chunks(self._at_once, list(zip(map(_kind, calibrations), (weights > 0).tolist(), strict=True))))
        if len(chunks) > 1 and (options.solver or {}).get("checkpoint") is not None:
            raise ValueError("a checkpoint holds one solve, but this batch takes several: pass one image at a time")
        images, whole = [], Solved(self.capture.frames[0], "converged", 0, 0.0, True, [])
        with Bar(len(chunks), options.progress) as bar:
            for rows in chunks:
                own = calibrations[rows]
                if self.forward.is_identity and self.capture.observed is None and not weights[rows].any():
                    solved = Solved(self._unsmoothed(own, rows), "converged", 0, 0.0, True, [])
                else:
                    scaled, data = weights[rows] / _weight_units(own), self._data(calibrations, outliers, rows)
                    model = Model(
                        self._prior_for(own[0]), self._setting, scaled, None if factors is None else factors[rows]
                    )
                    solved = Solved(data.start, "stopped", 0, math.inf, False, [])  # all that is left after a stop
                    if whole.status not in CUT_SHORT:
                        solved = self._solve(model, data, own, None if reference is None else reference[rows], bar)
                    solved = self._with_flux(solved, data) if own[0].keeps_light else solved
                    if keep is not None:
                        keep(solved.scene * data.spread(data.scale) + data.spread(data.offset))
                    solved = replace(solved, scene=self._in_units(solved.scene, data))
                bar.end_chunk()
                images.append(_clamped(self._within_clipping(solved.scene, noise[rows], rows), self._bounds(own)))
                slowest = solved if solved.iterations >= whole.iterations else whole
                status = whole.status if solved.status == "converged" or whole.status in CUT_SHORT else solved.status
                error, certified = max(whole.error, float(solved.error)), whole.certified and solved.certified
                whole = replace(slowest, status=status, error=error, certified=certified)
        status, iterations, error = whole.status, whole.iterations, whole.error
        image = images[0] if len(images) == 1 else torch.cat(images)
        for added in (self._bars, outliers.printed):  # after the blur
            image = image if added is None else image.where(~added, self.capture.frames[0])
        if status not in ("converged", *CUT_SHORT) and options.engine()["max_iter"] is None:
            message = f"the solve ended as {status!r} after {iterations} iterations"
            message += f", with an error of about {error:.2g}" * math.isfinite(error)
            warnings.warn(f"{message}; raise tol or max_iter", Unconverged, stacklevel=5)
        if status == "interrupted":
            message = (
                "Ctrl-C stopped this solve, so the result is unfinished; result.status says so, for a loop to test"
            )
            warnings.warn(message, Unconverged, stacklevel=5)
        return Result(
            image=self._exported(image),
            weight=layout.report(weights[:, 0] if weights.shape[1] == 1 else weights),
            sigma=None if noise[0].sigma is None else layout.report(np.array([model.sigma for model in noise])),
            prior=names_of(self._prior_for(one).name for one in calibrations),
            iterations=iterations,
            converged=status == "converged",
            status=status,
            error=error,
            certified=whole.certified,
            history=whole.history,
            noise=tuple(noise) if layout.batched else noise[0],
            set_aside=self._set_aside(calibrations, outliers),
        )

    def _prior_for(self, one: Calibration) -> Prior:
        """Under a blur, "auto" also depends on the picture. Both of its choices take the same weight."""
        if self.forward.is_plane_blur and not one.suits_network:
            return self.options.chosen_prior(False, self.layout.ndim)
        return self.prior

    def _with_flux(self, solved: Solved, data: Data) -> Solved:
        """Bounds that are given state a problem, and its minimiser is left as it is.

        Otherwise the scene leaves the minimiser, and its error says how far.
        """
        options, floors = self.options, data.bounds[0]
        is_stated = options.bounds is not None or options.differentiable
        is_bounded = (floors > -math.inf) | (data.robust & (data.extreme < math.inf))
        shows_light = self.forward.boundary is not None or self.forward.is_identity and not data.fills
        if is_stated or not (shows_light and is_bounded.any() and solved.iterations):
            return solved
        floor = data.spread(np.where(floors > -math.inf, floors, -0.5))  # the bottom of the range
        scene = with_flux_of(data, solved.scene, floor)
        scene = torch.lerp(solved.scene, scene, data.spread(is_bounded.astype(float)))
        moved = cropped(scene - solved.scene, self.forward.shown).square().flatten(1).mean(1).sqrt().max()
        return replace(solved, scene=scene, error=solved.error + float(moved))

    def _in_units(self, scene: Tensor, data: Data) -> Tensor:
        return (cropped(scene, self.forward.shown) * data.spread(data.scale)).add_(data.spread(data.offset))

    def _exported(self, image: Tensor) -> Any:
        image = srgb.encoded(image) if self.options.light == "srgb" else image
        return self.layout.export(self._blank.restored(image, self._given[0], self._observed, self.forward))

    def _watched(self, data: Data) -> Options:
        """The options, with a callback whose ``primal`` gives the image as the result would have it.

        That is None in a batch that is solved in parts.
        """
        if (callback := self.options.callback) is None:
            return self.options
        whole = len(data.start) == len(self.capture.frames[0])

        def watch(row: Any) -> Any:
            def primal() -> list[Any]:
                return [self._exported(self._in_units(row.primal()[0], data))]

            return callback(replace(row, primal=primal if whole else None))

        return replace(self.options, callback=watch)

    def _bounds(self, calibrations: list[Calibration]) -> np.ndarray:
        """On the result, as two rows. The caller's own lower bound wins over the floor."""
        low, high = self.options.limits(calibrations[0].noise.lowest)
        floors = [one.floor if low == -math.inf and one.floor < high else low for one in calibrations]
        return np.array([floors, [high] * len(floors)])

    def _data(self, calibrations: list[Calibration], outliers: Outliers, rows: slice) -> Data:
        own, observed = calibrations[rows], outliers.left_of(self.capture).observed
        offset, scale, extreme = np.array([(one.offset, one.scale, one.extreme) for one in own]).T
        observed = None if observed is None else observed[rows]
        noise = [one.noise.rescaled(one.offset, one.scale) for one in own]
        frames = normalized([frame[rows] for frame in self.capture.frames], observed, offset, scale)
        tracked = self._tracked and normalized([frame[rows] for frame in self._tracked], observed, offset, scale)
        errors = [self._errors(frame, observed, noise, rows) for frame in frames]
        return Data(
            list(map(Tensor.sub_, frames, errors)),
            self.forward,
            offset,
            scale,
            noise,
            (self._bounds(own) - offset) / scale,
            (extreme - offset) / scale,
            own[0].robust,
            own[0].suits_network,
            observed,
            outliers.clipped and [part[rows] for part in outliers.clipped],
            self._fills,
            tracked and list(map(torch.sub, tracked, errors)),
            [one.components or Components.fixed(self._setting.channels) for one in own] if own[0].components else None,
        )

    def _errors(self, frame: Tensor, observed: Tensor | None, noise: list[Noise], rows: slice) -> Tensor:
        """What to take from a normalised frame before the solve."""
        if self.options.calibrations is not None and self._has_former_stripes:
            return stripe_offsets(frame, observed, noise)
        if self._blank.passed_over is None:
            return patterns(frame, observed, noise) + clipping_errors(frame, noise)
        blank = self._blank.passed_over[rows]
        counts = ~blank if observed is None else observed & ~blank
        corrected = frame - patterns(frame, counts, noise) - clipping_errors(frame, noise)
        return frame - corrected.where(~blank, continued(corrected, ~counts))

    @cached_property
    def _has_former_stripes(self) -> bool:
        return has_former_stripes(self.options.solver)

    def _within_clipping(self, scene: Tensor, noise: list[Noise], rows: slice) -> Tensor:
        """Undoing the bias of clipped noise must not take a denoised image past its ends, unless the data go there."""
        low, high = ends = ends_of(noise)
        if not self._blank.is_denoising or np.isinf(ends).all():
            return scene
        observed = self.capture.observed
        least, most = extremes([self.capture.frames[0][rows]], None if observed is None else observed[rows])
        return _clamped(scene, np.array([np.minimum(low, least), np.maximum(high, most)]))

    def _reference(self) -> Tensor | None:
        if self.options.reference is None:
            return None
        reference = self.layout.companion(self.options.reference, "the reference", self.forward.shown_size)
        if not reference.isfinite().all():
            raise ValueError("the reference has NaN or infinite pixels")
        return srgb.decoded(reference) if self.options.light == "srgb" else reference

    def _unsmoothed(self, calibrations: list[Calibration], rows: slice) -> Tensor:
        """The exact minimiser when denoising with no prior, but for its bounds."""
        frame = (self._tracked or self.capture.frames)[0][rows]
        return frame - spread([getattr(one.noise, "background", 0.0) for one in calibrations], frame)

    def _solve(self, model: Model, data: Data, own: list[Calibration], reference: Tensor | None, bar: Bar) -> Solved:
        options, solver, start = self._watched(data), self.options.solver or {}, None
        if reference is not None:
            start = self.forward.extend((reference - data.spread(data.offset)) / data.spread(data.scale))
        checkpoints = Checkpoints(solver, options.request, self._identity(model.prior), own)
        try:
            return solve_model(model, data, options, start, checkpoints, bar)
        except Outdated:
            if options.calibrations is not None:
                raise
            warm = checkpoints.warm_start(cropped(data.start, self.forward.shown))
        if solver.get("method") != "haugazeau":  # whose start chooses among the solutions
            start = self.forward.extend(warm)
        return solve_model(model, data, options, start, checkpoints, bar)

    def _identity(self, prior: Prior) -> Identity:
        """Only a call with a checkpoint needs one."""
        options, names = self.options, [part.name for part in self.prior.parts]
        if options.request is None:
            return {}
        weights = 1.0 if options.weight is None else per_prior(options.weight, names, len(self._given[0]))
        stated: dict[str, Any] = {"weight": np.ravel(options.strength * weights), "spacing": self._setting.spacing}
        stated["bound"] = options.limits(-math.inf)
        name = prior.name if (own := own_weights(prior)) is None else f"{prior.name} {own.digest}"
        return identity_of(self._given, self._observed, self.forward, name, **stated)

    def _set_aside(self, calibrations: list[Calibration], outliers: Outliers) -> SetAside:
        observed = self.capture.without(outliers.printed).without(self._blank.no_data).observed
        masked, clipped = None if observed is None or self._fills else ~observed, outliers.clipped
        marks = masked, outliers.hot, None if clipped is None else torch.stack(clipped).any(0)
        if all(mark is None for mark in marks):
            return SetAside()
        codes = torch.zeros_like(self.capture.frames[0], dtype=torch.uint8)
        for code, mark in enumerate(marks, 1):
            if mark is not None:
                codes.masked_fill_(mark, code)
        masked_count, hot, clipped_count = (0 if mark is None else int(mark.sum()) for mark in marks)
        levels = torch.from_numpy(np.array([one.saturation for one in calibrations], float))  # NaN for None
        levels = srgb.encoded(levels) if self.options.light == "srgb" else levels
        level = None if clipped is None else self.layout.report(levels.numpy())
        return SetAside(masked_count, hot, clipped_count, level, self.layout.export(codes, torch.uint8))


def _weight_units(calibrations: list[Calibration]) -> np.ndarray:
    """Only a sum of squares is of another degree than the priors."""
    return np.array([[one.scale if one.noise.quadratic else 1.0] for one in calibrations])


def _clamped(image: Tensor, bounds: np.ndarray) -> Tensor:
    if np.isinf(bounds).all():
        return image
    return image.clamp_min_(spread(bounds[0], image)).clamp_max_(spread(bounds[1], image))
