"""The data of a task, brought to a range of one, and the terms that tie a scene to them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from recon.functions import SquaredL2
from recon.noise import Noise
from recon.noise.base import Prediction, spread
from recon.operators import Blur, Crop
from recon.problem import Term, Variable
from recon.tasks.channel_blur import blur_by, convolved
from recon.tasks.forward import Forward, View, cropped, filled
from recon.tasks.surroundings import near, opened

_BESIDE_LAMPS = 0.08  # the weight of the data within a PSF of a lamp
_STEEP = 0.9  # of the steepest slope that a scene within the range could have


@dataclass
class Data:
    """Some images of a batch. Arrays and lists but ``frames`` and ``clipped`` have an entry for each image.

    ``normalized`` gives them as (image − offset) / scale, with the noise models and the bounds to match.
    """

    frames: list[Tensor]
    forward: Forward
    offset: np.ndarray
    scale: np.ndarray
    noise: list[Noise]
    #: The least and the greatest value of the result, as two rows.
    bounds: np.ndarray
    #: The value above which an image has only a few extreme pixels, such as stars. Infinite if it has none.
    extreme: np.ndarray
    #: The pixels that count, if not all do, and for each frame those that are only a lower bound on the light.
    observed: Tensor | None = None
    clipped: list[Tensor] | None = None
    #: Whether the task is to fill the other pixels in, and not just to pass over them.
    fills: bool = False
    #: Whether stars are bounded by their sky, and the data beside lamps believed less.
    tames_highlights: bool = False
    #: Whether the prior is a filter, which in denoising answers for all of the noise model.
    filtered: bool = False
    #: With ``differentiable=True``: the frames as autograd knows them. Only the data terms see these.
    tracked: list[Tensor] | None = None

    def normalized(self, rows: slice) -> Data:
        observed = None if self.observed is None else self.observed[rows]
        offset, scale = self.offset[rows], self.scale[rows]
        frames = [(frame[rows] - self.spread(offset)).div_(self.spread(scale)).contiguous() for frame in self.frames]
        return replace(
            self,
            frames=frames if observed is None else [frame.where(observed, 0) for frame in frames],
            offset=offset,
            scale=scale,
            tracked=self.tracked and replace(self, frames=self.tracked, tracked=None).normalized(rows).frames,
            noise=[
                model.rescaled(*pair)
                for model, *pair in zip(self.noise[rows], offset.tolist(), scale.tolist(), strict=True)
            ],
            bounds=(self.bounds[:, rows] - offset) / scale,
            extreme=(self.extreme[rows] - offset) / scale,
            observed=observed,
            clipped=self.clipped and [part[rows] for part in self.clipped],
        )

    @property
    def kind(self) -> type[Noise]:
        """Images that are solved together have noise of one kind."""
        return type(self.noise[0])

    @property
    def is_denoising(self) -> bool:
        return self.forward.is_identity and self.observed is None and self.clipped is None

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
        """The share of each image's pixels that count. Holes are left out of it, unless they are to be filled in."""
        if self.observed is None:
            return np.ones(len(self.scale))
        if self.fills:
            return self.observed.flatten(1).sum(1).cpu().numpy() / self.observed[0].numel()
        planes = self.observed.flatten(1, -3).float()
        density = torch.nn.functional.avg_pool2d(
            planes, [min(4, n) for n in planes.shape[-2:]], ceil_mode=True
        ).flatten(1)
        return (density.square().sum(1) / density.sum(1)).cpu().double().numpy()

    @cached_property
    def complete(self) -> list[Tensor]:
        """The frames with any gaps filled."""
        return [frame if self.observed is None else filled(frame, self.observed) for frame in self.frames]

    @cached_property
    def start(self) -> Tensor:
        """A first guess of the scene."""
        image = self.complete[0] if len(self.frames) == 1 else torch.stack(self.complete).mean(0)
        return self.forward.extend(self.forward.guess(self.kind.unbiased(self.noise, image)))

    @cached_property
    def precisions(self) -> list[Tensor | None]:
        """How much each pixel of each frame is believed, beside a typical one. None if all are alike."""
        if self.filtered and self.forward.is_identity:
            return [None] * len(self.frames)
        found = [self.kind.precision(self.noise, frame) for frame in self.complete]
        if self.clipped is None or not self.tames_highlights:
            return found
        # Beside a lamp of unknown brightness, the data fit many scenes. The prior has to choose among them.
        factors = [
            torch.where(near(self._lamps(*pair), self.forward.widths), _BESIDE_LAMPS, 1.0).to(self.frames[0])
            for pair in zip(self.clipped, self.complete, strict=True)
        ]
        return [factor if own is None else own * factor for own, factor in zip(found, factors, strict=True)]

    def _lamps(self, clipped: Tensor, frame: Tensor) -> Tensor:
        """The clipped pixels beside which the frame falls more steeply than a blurred edge of its own range could."""
        steep = torch.zeros_like(clipped)
        noise = self.spread(np.array([model.sigma or 0.0 for model in self.noise]))
        for axis in (-2, -1):
            edge = max(
                abs(np.diff(k, axis=axis, prepend=0, append=0)).sum() / (2 * k.sum()) for k in self.forward.kernels
            )
            steps = frame.diff(dim=axis).abs_() > _STEEP * edge + 4 * noise
            for start in (0, 1):
                steep.narrow(axis, start, steps.shape[axis]).logical_or_(steps)
        return steep & clipped

    @cached_property
    def stars(self) -> Tensor | None:
        """The pixels within the PSF of an extreme one."""
        if not self.tames_highlights or np.isinf(self.extreme).all():
            return None
        return near(self.complete[0] > self.spread(self.extreme), self.forward.widths)

    @cached_property
    def floor(self) -> float | Tensor:
        """The lower bound on the scene. A star only adds light: left free, it would dig a dark moat to look wider."""
        low = self.spread(self.bounds[0])
        if self.stars is None:
            return low
        sky = opened(self.complete[0], [2 * width for width in self.forward.widths])
        sky = sky.clamp_max(self.spread(self.bounds[1])).where(self.stars, -torch.inf).clamp_min(low)
        return self.forward.extend(self.forward.enlarge(sky))

    @cached_property
    def settled(self) -> Tensor | None:
        """The pixels of the result that the data decide, if not all: not those in a hole, a lamp or a star."""
        marks = [] if self.stars is None else [self.stars]
        marks += [near(part, self.forward.widths) for part in self.clipped or ()]
        if self.observed is not None and not self.fills:
            marks.append(
                near(~near(self.observed, [3] * len(self.forward.size)), [width + 8 for width in self.forward.widths])
            )
        if not marks:
            return None
        found = ~torch.stack(marks).any(0)
        # An image with little else is judged as a whole.
        return self.forward.enlarge(found | (found.flatten(1).float().mean(1) < 0.2).view(-1, *(1,) * (found.ndim - 1)))

    def terms(self, u: Variable, weight: np.ndarray) -> list[Term]:
        """``weight`` times the negative log-likelihood: a term for each view, and any that whiten or tie it."""
        terms, whitening = [], getattr(self.noise[0], "whitening", None)
        caution = np.array([getattr(model, "caution", 0.0) for model in self.noise])
        for view in self.forward.views:
            marks = (
                self.observed,
                self.precisions[view.frame],
                None if self.clipped is None else self.clipped[view.frame],
            )
            observed, precision, clipped = (None if part is None else cropped(part, view.window) for part in marks)
            y, factor = cropped((self.tracked or self.frames)[view.frame], view.window), self.spread(weight)
            factor = factor if precision is None else factor * precision
            if observed is not None and not self.fills:  # as weights, which every operator's fast path takes
                factor, observed = factor * observed.to(y.dtype), None
            prediction = Prediction(y, view.operator @ u, observed, factor, view.name, clipped)
            if whitening is not None:
                terms.append(self._whitened(prediction, np.array(whitening.taps), view, u))
                prediction = replace(prediction, weight=whitening.plain * factor)
            terms.append(self.kind.term(self.noise, prediction))
            if caution.any():
                shown = u if self.forward.shown is None else Crop(self.forward.size, self.forward.shown) @ u
                tie = replace(
                    prediction, expression=shown, weight=self.spread(caution) * factor, name=f"{view.name}, tie"
                )
                terms.append(self.kind.term(self.noise, tie))
        return terms

    def _whitened(self, plain: Prediction, taps: np.ndarray, view: View, u: Variable) -> Term:
        ndim, boundary, weight = len(self.forward.size), self.forward.boundary, plain.unclipped_weight
        assert boundary is not None and view.kernel is not None
        taps = taps[(None,) * (ndim - 2)]
        if isinstance(weight, Tensor):
            weight = weight.expand(plain.y.shape)
            weight = weight.where(~near(weight == 0, taps.shape), 0)
            margin = taps.shape[-1] // 2
            weight = weight[..., margin:-margin, margin:-margin] if boundary == "valid" else weight
        operator = blur_by(convolved(view.kernel, taps), ndim, boundary)
        operator = Blur(taps, boundary) @ view.operator if view.tracked else operator
        return Term(SquaredL2(weight), operator @ u - Blur(taps, boundary)(plain.y), name=f"{plain.name}, whitened")
