"""The data of a task, checked and brought to a range of one."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from recon.noise import Noise
from recon.noise.base import Observation, Prediction, spread
from recon.problem import Term, Variable
from recon.tasks.forward import Forward, cropped, filled
from recon.tasks.options import Options, per_image
from recon.tasks.ranges import extremes, usual_extremes


@dataclass
class Data:
    """Some images of a batch as (image − offset) / scale. Arrays have an entry for each image."""

    frames: list[Tensor]
    observed: Tensor | None
    offset: np.ndarray
    scale: np.ndarray
    noise: list[Noise]
    forward: Forward
    #: Whether the prior is a filter, which in denoising answers for all of the noise model.
    filtered: bool = False

    @classmethod
    def of(cls, frames: list[Tensor], observed: Tensor | None, forward: Forward, options: Options) -> Data:
        """The whole batch, checked but not yet normalised."""
        count = len(frames[0])
        low, high = extremes(frames, observed)
        noise = options.noise_models(count)
        noise[0].check(low.min())
        if (high - low > torch.finfo(frames[0].dtype).max).any():
            raise ValueError(f"the range of the image overflows {frames[0].dtype}: scale it down")
        # A given weight keeps its meaning: Huber's delta is then a share of max − min.
        full = isinstance(options.data_range, str) and options.data_range == "full"
        if not full and (
            options.weight is None or options.data_range is not None or not isinstance(options.noise, str)
        ):
            low, high = usual_extremes(frames, observed, low, high)
        if options.data_range is None or full:
            scale = np.where(high > low, high - low, np.where(high == 0, 1, abs(high)))
        elif not (scale := per_image(options.data_range, "data_range", count)).all():
            if (high > low)[scale == 0].any():
                raise ValueError("data_range must be positive")
            scale = np.where(scale == 0, 1, scale)
        if (scale > torch.finfo(frames[0].dtype).max).any():
            raise ValueError(f"the range of the image overflows {frames[0].dtype}: scale it down")
        centred = forward.keeps_constants and noise[0].lowest == -math.inf
        offset = low / 2 + high / 2 if centred else np.zeros(count)
        offset = torch.from_numpy(offset).to(frames[0].dtype).double().numpy()  # so that taking it away is exact
        return cls(frames, observed, offset, scale, noise, forward)

    def normalized(self, rows: slice) -> Data:
        observed = None if self.observed is None else self.observed[rows]
        offset, scale = self.offset[rows], self.scale[rows]
        frames = [(frame[rows] - self.spread(offset)).div_(self.spread(scale)).contiguous() for frame in self.frames]
        frames = frames if observed is None else [frame.where(observed, 0) for frame in frames]
        noise = [model.rescaled(*pair) for model, *pair in zip(self.noise[rows], offset, scale, strict=True)]
        return Data(frames, observed, offset, scale, noise, self.forward)

    def observations(self) -> list[Observation]:
        """Each of these normalised images, for a noise model to be fitted to."""
        volume = self.frames[0].ndim == 5
        masks = [None] * len(self.scale) if self.observed is None else list(self.observed)
        return [
            Observation(
                [frame[i] for frame in self.complete], mask, self.offset[i].item(), self.scale[i].item(), volume
            )
            for i, mask in enumerate(masks)
        ]

    @property
    def kind(self) -> type[Noise]:
        """Images that are solved together have noise of one kind."""
        return type(self.noise[0])

    @property
    def is_denoising(self) -> bool:
        return self.forward.is_identity and self.observed is None

    @property
    def background(self) -> np.ndarray:
        return np.array([getattr(model, "background", 0.0) for model in self.noise])

    def spread(self, values: np.ndarray) -> float | Tensor:
        return spread(values, self.frames[0])

    @cached_property
    def typical(self) -> np.ndarray:
        """The inverse of the data term's usual curvature."""
        if self.kind.quadratic:
            return np.ones(len(self.noise))
        return np.array([model.typical(image) for model, image in zip(self.noise, self.complete[0], strict=True)])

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
        return self.forward.extend(self.forward.guess(self.kind.unbiased(self.noise, image)))

    def terms(self, u: Variable, weight: np.ndarray) -> list[Term]:
        """``weight`` times the negative log-likelihood, a term for each frame or region."""
        terms, guide = [], self.complete[0] if self.is_denoising and not self.filtered else None
        for view in self.forward.views:
            y = cropped(self.frames[view.frame], view.window)
            prediction = Prediction(y, view.operator @ u, self.observed, self.spread(weight), view.name, guide)
            terms.append(self.kind.term(self.noise, prediction))
        return terms
