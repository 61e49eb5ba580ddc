"""The data of a task, checked and brought to a range of one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from operators import Mask
from recon.functions import L1, KullbackLeibler, SquaredL2
from recon.problem import Term, Variable
from recon.tasks.forward import Forward, cropped, filled
from recon.tasks.noise import median_filtered
from recon.tasks.options import Options, per_image
from recon.tasks.prior import Weight


def extremes(frames: list[Tensor], observed: Tensor | None) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest observed value of each image, which must be finite."""
    space = tuple(range(1, frames[0].ndim))
    lows = [(frame if observed is None else frame.where(observed, torch.inf)).amin(space) for frame in frames]
    highs = [(frame if observed is None else frame.where(observed, -torch.inf)).amax(space) for frame in frames]
    found = torch.stack(lows + highs).cpu().double().numpy()
    if not np.isfinite(found).all():
        bad = sum(int((~frame.isfinite() & (True if observed is None else observed)).sum()) for frame in frames)
        raise ValueError(f"the image has {bad} NaN or infinite pixel(s): replace them, or mask them in recon.inpaint")
    return found.min(0), found.max(0)


@dataclass
class Data:
    """Some images of a batch as (image − offset) / scale. Arrays have an entry for each image."""

    frames: list[Tensor]
    observed: Tensor | None
    offset: np.ndarray
    scale: np.ndarray
    background: np.ndarray
    noise: str
    forward: Forward

    @classmethod
    def of(cls, frames: list[Tensor], observed: Tensor | None, forward: Forward, options: Options) -> Data:
        """The whole batch, checked but not yet normalised."""
        count = len(frames[0])
        low, high = extremes(frames, observed)
        if options.noise == "poisson" and (low < 0).any():
            raise ValueError(
                f"Poisson counts cannot be negative, but the image goes down to {low.min():g}: "
                "add back what was subtracted and pass it as background, or use noise='gaussian'"
            )
        if options.data_range is None:
            scale = np.where(high > low, high - low, np.where(high == 0, 1, abs(high)))
        elif not (scale := per_image(options.data_range, "data_range", count)).all():
            if (high > low)[scale == 0].any():
                raise ValueError("data_range must be positive")
            scale = np.where(scale == 0, 1, scale)
        if (scale > torch.finfo(frames[0].dtype).max).any():
            raise ValueError(f"the range of the image overflows {frames[0].dtype}: scale it down")
        centred = forward.keeps_constants and options.noise != "poisson"
        offset = low / 2 + high / 2 if centred else np.zeros(count)
        offset = torch.from_numpy(offset).to(frames[0].dtype).double().numpy()  # so that taking it away is exact
        background = per_image(options.background, "background", count)
        return cls(frames, observed, offset, scale, background, options.noise, forward)

    def normalized(self, rows: slice) -> Data:
        observed = None if self.observed is None else self.observed[rows]
        offset, scale = self.offset[rows], self.scale[rows]
        frames = [(frame[rows] - self.spread(offset)).div_(self.spread(scale)).contiguous() for frame in self.frames]
        frames = frames if observed is None else [frame.where(observed, 0) for frame in frames]
        return Data(frames, observed, offset, scale, self.background[rows] / scale, self.noise, self.forward)

    def column(self, values: np.ndarray) -> Tensor:
        """One number for each image, shaped to broadcast against the images."""
        like = self.frames[0]
        return torch.tensor(values).to(like).view(-1, *(1,) * (like.ndim - 1))

    def spread(self, values: np.ndarray) -> Weight:
        """``column``, or a float if all agree, which the engine can make more of."""
        return float(values[0]) if (values == values[0]).all() else self.column(values)

    @cached_property
    def share(self) -> np.ndarray:
        """The share of each image's pixels that the mask keeps."""
        if self.observed is None:
            return np.ones(len(self.scale))
        return self.observed.flatten(1).sum(1).cpu().numpy() / self.observed[0].numel()

    @cached_property
    def complete(self) -> list[Tensor]:
        """The frames with any gaps filled."""
        return [frame if self.observed is None else filled(frame, self.observed) for frame in self.frames]

    @cached_property
    def start(self) -> Tensor:
        """A first guess of the scene."""
        image = self.complete[0] if len(self.frames) == 1 else torch.stack(self.complete).mean(0)
        if self.noise == "impulse":
            image = median_filtered(image)
        if self.background.any():
            image = (image - self.spread(self.background)).clamp_min(0)
        return self.forward.extend(self.forward.guess(image))

    def terms(self, u: Variable, weight: np.ndarray) -> list[Term]:
        """``weight`` times the negative log-likelihood, a term for each frame or region."""
        terms, factor = [], self.spread(weight)
        for view in self.forward.views:
            y, predicted = cropped(self.frames[view.frame], view.window), view.operator @ u
            if self.noise == "poisson":
                weights = factor if self.observed is None else factor * self.observed.to(y.dtype)
                terms.append(Term(KullbackLeibler(y, weights, self.spread(self.background)), predicted, name=view.name))
            else:
                seen = predicted if self.observed is None else Mask(self.observed) @ predicted
                terms.append(Term((L1 if self.noise == "impulse" else SquaredL2)(factor), seen - y, name=view.name))
        return terms
