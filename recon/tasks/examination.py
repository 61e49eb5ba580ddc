"""Look a task's images over before any solve: their range, their noise, and the pixels that cannot be believed."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from recon.noise import Auto, Sensor
from recon.noise.base import BlurredPart, Observation
from recon.noise.blurred import Blurred
from recon.tasks import suspects
from recon.tasks.data import Data
from recon.tasks.forward import Forward, cropped
from recon.tasks.options import Options, per_image
from recon.tasks.ranges import extremes, usual_extremes

#: Slices that lie this many pixels apart are separate samples of a plane, and no volume.
FAR_APART = 1e5
_NEARLY_CLIPPED = 2.0  # standard deviations of the noise


class Examination:
    """``data`` is the whole batch in its own units. ``hot`` and ``saturation`` say what ``examine`` has set aside."""

    def __init__(self, frames: list[Tensor], observed: Tensor | None, forward: Forward, options: Options) -> None:
        self._options, count = options, len(frames[0])
        self._ends = low, high = extremes(frames, observed)
        if (high - low > torch.finfo(frames[0].dtype).max).any():
            raise ValueError(f"the range of the image overflows {frames[0].dtype}: scale it down")
        noise = options.noise_models(count)
        noise[0].check(low.min())
        if not options.keeps_full_range:
            low, high = usual_extremes(frames, observed, low, high)
        self._usual = low, high
        centred = forward.keeps_constants and noise[0].lowest == -math.inf
        offset = low / 2 + high / 2 if centred else np.zeros(count)
        offset = torch.from_numpy(offset).to(frames[0].dtype).double().numpy()  # so that taking it away is exact
        bounds = np.repeat(np.c_[list(options.limits(noise[0].lowest))], count, 1)
        extreme = np.where(high < self._ends[1], high, np.inf)
        self.data = Data(frames, forward, offset, self._scale(frames[0].dtype), noise, bounds, extreme, observed)
        self.data.tames_highlights = bool(forward.kernels) and options.judges_pixels
        self.hot: Tensor | None = None
        self.saturation = np.full(count, np.nan)

    def _scale(self, dtype: torch.dtype) -> np.ndarray:
        (low, high), given = self._usual, self._options.data_range
        if given is None or isinstance(given, str):
            return np.where(high > low, high - low, np.where(high == 0, 1, abs(high)))
        scale = per_image(given, "data_range", len(low))
        if (high > low)[scale == 0].any():
            raise ValueError("data_range must be positive")
        if (scale > torch.finfo(dtype).max).any():
            raise ValueError(f"data_range overflows {dtype}")
        return np.where(scale == 0, 1, scale)

    def examine(self, fit_noise: bool) -> None:
        """Complete the noise models if ``fit_noise``, and under a blur set pixels aside and bound the light."""
        data, options = self.data, self._options
        blurred = bool(data.forward.kernels)
        if not fit_noise and (not blurred or isinstance(options.saturation, str)):
            return
        masked = data.observed
        for index in range(len(data.noise)):
            one = replace(data, observed=masked, clipped=None).normalized(slice(index, index + 1))
            given = data.noise[index]
            if fit_noise:
                data.noise[index] = given.fitted(self._observation(one))
            if blurred:
                one.noise = [data.noise[index].rescaled(float(one.offset[0]), float(one.scale[0]))]
                one = self._without_hot_pixels(index, one) if options.judges_pixels else one
                one.clipped = self._find_clipped(index, one)
                if isinstance(given, Auto | Sensor):
                    data.noise[index] = Blurred.of(data.noise[index], self._observation(one))
                self._bound_light(index)

    def _without_hot_pixels(self, index: int, one: Data) -> Data:
        noise, found = one.noise[0], None
        if not noise.quadratic:
            return one
        for number, frame in enumerate(one.complete):
            kernels = [view.kernel for view in one.forward.views if view.frame == number and view.kernel is not None]
            hot = suspects.hot_pixels(frame[0], kernels, noise.deviation, noise.sigma or 0.0)
            found = hot if found is None else found if hot is None else found | hot
        if found is None:
            return one
        data = self.data
        found = found if one.observed is None else found & one.observed[0]
        if self.hot is None:
            self.hot = torch.zeros_like(data.frames[0], dtype=torch.bool)
            data.observed = ~self.hot if data.observed is None else data.observed.clone()
        assert data.observed is not None
        self.hot[index] = found
        data.observed[index] &= ~found
        return replace(one, observed=data.observed[index : index + 1])

    def _find_clipped(self, index: int, one: Data) -> list[Tensor] | None:
        data, given, noise = self.data, self._options.saturation, one.noise[0]
        observed = None if one.observed is None else one.observed[0]
        frames = [frame[index] for frame in data.frames]
        if given == "auto" and self._options.judges_pixels and noise.quadratic:
            level = suspects.pile_up(
                torch.cat(frames), observed if observed is None else torch.cat([observed] * len(frames))
            )
        else:
            level = None if isinstance(given, str) else float(given)
        if level is None:
            return None
        self.saturation[index] = level
        if noise.quadratic and noise.sigma is not None:  # noise and JPEG take a clipped pixel a little below the level
            top = torch.tensor([(level - one.offset[0]) / one.scale[0]], device="cpu")
            level -= one.scale[0] * min(_NEARLY_CLIPPED * float(noise.deviation(top)), 0.02)
        found = [frame >= level if observed is None else (frame >= level) & observed for frame in frames]
        if not any(part.any() for part in found):
            return None
        if data.clipped is None:
            data.clipped = [torch.zeros_like(frame, dtype=torch.bool) for frame in data.frames]
        for whole, part in zip(data.clipped, found, strict=True):
            whole[index] = part
        return [part[None] for part in found]

    def _bound_light(self, index: int) -> None:
        """Light is not negative. That matters where there are counts, or lamps and stars that would ring."""
        data, least = self.data, float(self._ends[0][index])
        noise = data.noise[index]
        floor = noise.floor
        if noise.quadratic and floor > least:  # an offset that the image goes clearly below is a wrong one
            floor = min(floor, least + 4 * float(noise.deviation(torch.tensor([least], device="cpu"))))
        lamps = not np.isnan(self.saturation[index]) or data.extreme[index] < math.inf
        if least >= 0 and (floor > -math.inf or lamps and self._options.judges_pixels):
            floor = max(floor, 0.0)
        low, high = data.bounds[:, index]
        if low == -math.inf and floor < high:  # the caller's own bound wins
            data.bounds[0, index] = floor

    def _observation(self, one: Data) -> Observation:
        frames, observed = [frame[0] for frame in one.complete], None if one.observed is None else one.observed[0]
        is_volume = frames[0].ndim == 4 and (voxel := self._options.voxel(3))[0] < FAR_APART * min(voxel)
        blurs = []
        for view in one.forward.views if one.forward.kernels else ():
            frame = frames[view.frame]
            marks = [] if observed is None else [~observed]
            marks += [] if one.clipped is None else [one.clipped[view.frame][0]]
            marks += [] if np.isinf(one.extreme[0]) else [frame > one.extreme[0]]
            doubtful = cropped(torch.stack(marks).any(0, keepdim=True), view.window)[0] if marks else None
            kernel = (
                None
                if one.forward.missing or view.kernel is None or frame.ndim == 4 and not is_volume
                else view.kernel.reshape(-1, *view.kernel.shape[1 - frame.ndim :]).mean(0)
            )
            blurs.append(BlurredPart(cropped(frame[None], view.window)[0], doubtful, kernel))
        return Observation(
            frames,
            observed,
            one.offset[0].item(),
            one.scale[0].item(),
            is_volume,
            blurs,
            one.forward.boundary is not None,
        )
