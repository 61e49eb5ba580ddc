"""What a task returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from recon.tasks.notebook import Pictured

if TYPE_CHECKING:
    import torch

#: A task returns the kind of image that it is given.
Pixels = TypeVar("Pixels", np.ndarray, "torch.Tensor")
#: The statuses of a solve that the caller ended.
CUT_SHORT = ("interrupted", "stopped")


class Unconverged(UserWarning):
    """A task ended short of its tolerance, and not because of a ``max_iter`` that it was given."""


@dataclass(frozen=True, eq=False)
class SetAside:
    """How many values of the data were not believed: by the caller's mask, as hot pixels, and as clipped."""

    masked: int = 0
    hot: int = 0
    clipped: int = 0
    #: The level of the clipped ones. For a batch one for each image, and NaN where there is none.
    saturation: Any = None
    #: Shaped like the data: 0 where believed, and 1, 2 or 3 for the reasons above. None if all were believed.
    where: Any = field(default=None, repr=False)

    def __str__(self) -> str:
        counts = {"masked": self.masked, "hot": self.hot, "clipped": self.clipped}
        return ", ".join(f"{count} {reason}" for reason, count in counts.items() if count) or "none"


@dataclass(frozen=True, eq=False)
class Result(Pictured, Generic[Pixels]):
    """A restored image, the model that gave it, and how the solve went.

    For a batch, ``weight`` and ``sigma`` have a row for each image, and the other fields describe the worst one.
    """

    #: An array for an array, a tensor for a tensor.
    image: Pixels = field(repr=False)
    #: The weight used, ``strength`` included; for a sum of priors, one for each.
    weight: Any
    #: The noise level, given or estimated; None if the model needed none.
    sigma: Any
    #: The name of the prior, never "auto". A batch whose images had different ones has "frame and learned".
    prior: str
    iterations: int
    converged: bool
    status: str
    #: The RMS distance to the exact minimiser, as a share of the data's range.
    error: float
    #: Whether a duality gap proves ``error``; otherwise it is an estimate.
    certified: bool
    #: The engine's ``Progress`` at each stopping check.
    history: list[Any] = field(repr=False)
    #: The noise model that was used, which another call can take as its ``noise``. For a batch, a tuple of them.
    noise: Any = None
    set_aside: SetAside = field(default_factory=SetAside, repr=False)
    #: The PSF that ``deblur`` used, with a sum of one; a tuple if it was estimated for each image of a batch. Nothing
    #: vouches for an estimate: ``converged`` and ``error`` describe the solve that took it as given.
    psf: Any = field(default=None, repr=False)
