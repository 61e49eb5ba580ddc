"""The adaptive frame prior, and the pilots that guide it."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from recon.functions.base import Penalty
from recon.functions.coarsening import FACTOR, coarsened
from recon.functions.decorrelated import Decorrelated, Rotated, decorrelate, rotated
from recon.functions.frame import AdaptiveFrame
from recon.noise import Sensor
from recon.noise.base import spread
from recon.noise.components import Components
from recon.priors.base import Footprint
from recon.priors.context import Context, Runner, Terms
from recon.priors.filter import Filter, filter_level, pilot_weight
from recon.priors.sensors import sensors_of
from recon.priors.tv_color import ColorTV
from recon.problem import Term
from recon.released import formerly

# A coefficient of the pilot this many noise levels large is halved. Colour photographs have little detail in chroma.
_THRESHOLD, _LUMA, _CHROMA = 1.15, 0.95, 1.4
#: A pilot that the frame prior has refined is nearer the truth, so smaller coefficients of it can be believed.
_REFINED_THRESHOLD = 0.8
# The tolerances of the first and the refined pilot. With these, the final image lay within an RMS of 1e-3 of the range,
# and typically 4e-4, from the one that exact pilots give. Twice the first one under blur lost up to 0.3 dB.
_PILOT_TOLS, _BLURRED_PILOT_TOLS = (2e-3, 2e-3), (5e-3, 5e-4)
# Under sensor noise: the threshold where the data guide the filter, where that result does, and the coarse filter's
# share of either.
_SENSOR_FIRST_THRESHOLD, _SENSOR_THRESHOLD, _COARSE_SHARE = 3.0, 1.35, 0.8
# With no tol given, a pilot ends once its error is this share of the filter's level. It is only a guide, and its last
# modes to settle are slow and faint, so it also ends after so many iterations with an error of so many levels.
_HIDDEN_BY_NOISE, _ENOUGH = (0.07, 0.2), ((32, 1.5), (6, 0.5))
_USUAL_WIDTH = 16  # of a PSF. The unseen margin of a wider one is slower to settle, and gets up to half as many more.
_WITHOUT_MARGIN = 0.4  # on that error where no PSF has a margin: what is slow then lies in the picture itself
_FAINTEST = 0.007  # of the range: a pilot is not solved for a lower level, as its error would be under one 8-bit step


class Frame(Filter):
    """The adaptive frame prior: sliding DCTs, each coefficient penalised by how small it is in a first restoration."""

    name = "frame"
    footprint = Footprint(halo=24, floats=(30, 40), period=FACTOR)

    def penalty(self, level: Tensor, pilot: Tensor, offset: np.ndarray, scale: np.ndarray) -> Penalty:
        return _white_filter(pilot, level, None, None, fuse=True)

    def penalty_for(self, level: np.ndarray, pilot: Tensor, context: Context) -> Penalty:
        if _guides_itself(context):
            return sensor_filter(pilot, _SENSOR_THRESHOLD * level, context)
        # The solve of an inverse problem applies the filter many times, and is quicker with the fixed axes.
        components = context.components if context.sees_pixels and type(self).penalty is Frame.penalty else None
        if context.precision is None and context.fuse and components is None:
            return super().penalty_for(level, pilot, context)
        # A weight w on the data lowers the threshold by w^¼. This takes it the rest of the way to the local noise.
        variance = None if context.precision is None else context.precision.rsqrt()
        return _white_filter(pilot, context.spread(level), variance, components, context.fuse)

    @formerly(context="stages")
    def pilots(self, context: Context) -> int:
        return (not _guides_itself(context)) + _refines(context)

    def first_estimate(self, level: np.ndarray, context: Context, run: Runner) -> Tensor:
        if _guides_itself(context):  # at a threshold that noise seldom passes
            return sensor_filter(context.image, _SENSOR_FIRST_THRESHOLD * level, context).resolvent(context.image, 1.0)
        unit, prior = min(context.setting.spacing), ColorTV()
        setting = replace(context.setting, spacing=tuple(step / unit for step in context.setting.spacing))
        weight = pilot_weight(level, context.forward.gain * np.sqrt(context.kept), context.forward.column_norm)
        factor = context.spread(weight * prior.relative_weight(setting))
        return run_pilot(lambda u: prior.terms(u, factor, setting), 0, filter_level(level, context), context, run)

    def better_estimate(self, level: np.ndarray, context: Context, run: Runner) -> tuple[Tensor, np.ndarray]:
        if not _refines(context):
            return context.start, level
        penalty = self.penalty_for(level, context.start, context)
        pilot = run_pilot(lambda u: [Term(penalty, u, name=self.name)], 1, level, context, run)
        return pilot, _REFINED_THRESHOLD * level


def _refines(context: Context) -> bool:
    """A second round gains about 0.2 dB in inverse problems, but nothing in denoising or under Poisson noise."""
    return context.quadratic and not context.sees_pixels


def follows_sensor(context: Context) -> bool:
    return context.sees_pixels and isinstance(context.noise[0], Sensor)


def _guides_itself(context: Context) -> bool:
    """Whether the data are the first guide. TV knows only one level of noise, and one set of edges for all channels."""
    has_bands = context.components is not None and not context.components[0].is_colour
    return follows_sensor(context) or context.sees_pixels and context.quadratic and has_bands


def run_pilot(terms: Terms, round_: int, level: np.ndarray, context: Context, run: Runner) -> Tensor:
    stage = context.stage(terms)
    if context.chooses_effort and not context.denoising:
        iterations, error = _ENOUGH[round_]
        error *= 1 if context.forward.width > 1 else _WITHOUT_MARGIN
        longer = min(max(context.forward.width / _USUAL_WIDTH, 1), 1.5)
        return run(stage, _HIDDEN_BY_NOISE[round_], np.maximum(level, _FAINTEST), (round(longer * iterations), error))
    # Its error has to be small beside the noise, however faint that is.
    tols = _BLURRED_PILOT_TOLS if context.forward.blurs else _PILOT_TOLS
    return run(stage, tols[round_], np.clip(level / 0.03, 0.02, 1), None)


def _table(parts: list[np.ndarray], like: Tensor) -> Tensor:
    return torch.from_numpy(np.stack(parts)).to(like.device, like.dtype, non_blocking=True)


def _white_filter(
    pilot: Tensor, level: float | Tensor, variance: Tensor | None, components: list[Components] | None, fuse: bool
) -> Penalty:
    channels, ndim, own = pilot.shape[1], pilot.ndim - 2, components or [Components.fixed(pilot.shape[1])]
    factors = [np.array([_LUMA, _CHROMA, _CHROMA] if one.is_colour else [_THRESHOLD] * channels) for one in own]
    threshold = (level * _table(factors, pilot).view(-1, channels, *(1,) * ndim)).clamp_min(1e-8)  # lest it overflow
    if components is None:
        frame = AdaptiveFrame(decorrelate(pilot) / threshold, ndim=ndim, variance=variance, fuse=fuse)
        return frame if channels == 1 else Decorrelated(frame)
    axes = _table([one.matrix for one in components], pilot)
    return Rotated(AdaptiveFrame(rotated(pilot, axes) / threshold, ndim=ndim, variance=variance, fuse=fuse), axes)


def sensor_filter(pilot: Tensor, threshold: np.ndarray, context: Context) -> Penalty:
    """The filter whose threshold follows each image's noise, in brightness and in frequency."""
    channels, ndim = pilot.shape[1], pilot.ndim - 2
    models, matrices = sensors_of(context), [one.matrix for one in context.axes]
    axes, shares = (
        _table(matrices, pilot),
        [model.amplitudes(own) ** 2 for model, own in zip(models, matrices, strict=True)],
    )

    def table(bands: list[np.ndarray]) -> Tensor:
        return _table([np.tensordot(*pair, 1).clip(1e-8) for pair in zip(shares, bands, strict=True)], pilot)

    guide = (pilot if channels == 1 else rotated(pilot, axes)) / spread(np.maximum(threshold, 1e-8), pilot)
    variance, coarse = None, None
    if not all(model.is_even for model in models):
        variance = torch.stack(list(map(Sensor.variance, models, pilot, matrices)))
    wide = [model.coarse_bands() for model in models]
    if ndim == 2 and min(pilot.shape[2:]) >= 4 * FACTOR and any(bands is not None for bands in wide):
        bands = table([np.zeros((channels, 8, 8)) if bands is None else _COARSE_SHARE**2 * bands for bands in wide])
        pooled = None if variance is None else torch.nn.functional.avg_pool2d(variance, FACTOR)
        coarse = AdaptiveFrame(coarsened(guide), bands=bands, variance=pooled)
    bands = table([model.bands(channels, ndim) for model in models])
    frame = AdaptiveFrame(guide, 1.0, ndim, bands, variance, coarse, context.fuse)
    return frame if channels == 1 else Rotated(frame, axes)
