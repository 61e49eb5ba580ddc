"""What a task tells a prior, and how a prior asks for solves of its own before the final one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from recon.noise import Noise
from recon.noise.base import spread
from recon.noise.components import Components
from recon.problem import Term, Variable

#: Makes a prior's terms on the variable of one solve.
Terms = Callable[[Variable], list[Term]]


@dataclass(frozen=True)
class Setting:
    """What a prior may need to know of the images that it acts on.

    Models are solved on (image − offset) / range, of shape ``(batch, channel, *space)``.
    """

    channels: int
    #: The size of a voxel along each spatial axis.
    spacing: tuple[float, ...]
    #: Whether the channels are pairs of real and imaginary parts, which a prior should take together.
    is_complex: bool = False

    @property
    def ndim(self) -> int:
        return len(self.spacing)


class ForwardSummary(NamedTuple):
    """A few numbers of the forward model A."""

    #: ‖A 1‖ / ‖1‖, and the RMS norm of A's columns divided by that.
    gain: float
    column_norm: float
    #: The widest extent of its PSFs, in pixels, and the share of the scene for which it takes no sample.
    width: int
    missing: float
    #: Whether it is more than the identity and leaves no pixel without a sample.
    blurs: bool


class PlaneBlur(NamedTuple):
    """A forward model that is one blur of a plane."""

    #: With the channels in front if each has its own, and the boundary of its ``Blur``.
    kernel: np.ndarray
    boundary: str
    #: The pixels of the data that are only a lower bound, if any are.
    clipped: Tensor | None
    #: The least value of each scene, if nothing else acts on it: no other prior, and no bound of the caller's.
    floor: np.ndarray | None


@dataclass(frozen=True)
class Context:
    """The problem of some images, each as (image − offset) / scale. Arrays and lists have an entry for each image."""

    setting: Setting
    forward: ForwardSummary
    offset: np.ndarray
    scale: np.ndarray
    #: The first frame with any gaps filled, its noise, the level of that, and the share of it that a mask keeps.
    image: Tensor
    noise: list[Noise]
    level: np.ndarray
    kept: np.ndarray
    #: How much the data term trusts each pixel of the scene, beside a typical one. None if all are alike.
    precision: Tensor | None
    #: A first guess of the scene, and the factor that gives the data terms a curvature of about one.
    start: Tensor
    data_weight: np.ndarray
    #: Whether every pixel is observed as it is but for its noise; and whether nearly every pixel is.
    denoising: bool
    sees_pixels: bool
    #: Whether the data term is just ½‖x − image‖², and the final solve may start anywhere.
    plain: bool
    #: Whether the caller has left it to the prior how closely to solve, and whether it may use compiled kernels.
    chooses_effort: bool
    fuse: bool
    #: Whether the prior may replace its one problem by a sequence: it is alone, with no weight given and no gradient.
    chooses_problem: bool = False
    #: The pixels of ``image`` that count, if not all do.
    observed: Tensor | None = None
    #: The forward model, if it is that simple, the images suit the deblurring network, and no gradient is wanted.
    blur: PlaneBlur | None = None
    #: The principal components of each image's channels, if they were measured.
    components: list[Components] | None = None
    #: Whether gradients are wanted, and autograd is on.
    tracks: bool = False

    @property
    def quadratic(self) -> bool:
        """Whether the data term is a sum of squares."""
        return self.noise[0].quadratic

    @property
    def axes(self) -> list[Components]:
        """Along which to treat the channels of each image."""
        return self.components or [Components.fixed(self.setting.channels)] * len(self.noise)

    def spread(self, values: np.ndarray) -> float | Tensor:
        """One number for each image, shaped to broadcast against the images; a float if all agree."""
        return spread(values, self.image)

    def stage(self, terms: Terms) -> "Stage":
        """A solve of these terms against the data, from the present start."""
        return Stage(terms, self.start, self.data_weight)

    def against_filter(self, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The noise level that a filter of this weight is set for, and the data weight to stand against it."""
        return against_filter(weight, self)


class Stage(NamedTuple):
    """One solve: the prior's terms against ``data_weight`` times the data terms, from ``start``."""

    terms: Terms
    start: Tensor
    data_weight: np.ndarray
    #: For the final solve, if the prior chooses the effort: the distance to the minimiser that would not show.
    hidden_error: np.ndarray | None = None
    #: A scene that has already been fitted to the data. The data terms then measure from what it predicts.
    fitted: Tensor | None = None
    #: False if the data terms would not move the solution, so that they can be left out.
    needs_data: bool = True
    #: Whether it is one step of an algorithm that gradients go through. It is then solved as closely as a final one.
    is_tracked: bool = False


#: (iterations, tol): a looser tolerance that will do after so many iterations, and that then grows in proportion.
Enough = tuple[int, float] | None
#: ``run(stage, tol, scale, enough)`` solves a pilot to ``tol`` times ``scale``, and returns its scene.
Runner = Callable[[Stage, float, np.ndarray, Enough], Tensor]


def against_filter(weight: np.ndarray, context: Context) -> tuple[np.ndarray, np.ndarray]:
    if context.quadratic:
        return weight, context.data_weight
    level = np.maximum(context.level, 1e-6)  # the weight has no unit then
    return level, level / weight
