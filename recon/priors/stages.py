"""What a task tells a prior, and offers one that needs solves of its own before the final one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from torch import Tensor

from recon.noise import Noise
from recon.problem import Term, Variable


@dataclass(frozen=True)
class Setting:
    """What a prior may need to know of the images that it acts on.

    Models are solved on (image − offset) / range, of shape (batch, channel, *space).
    """

    channels: int
    #: The size of a voxel along each spatial axis.
    spacing: tuple[float, ...]

    @property
    def ndim(self) -> int:
        return len(self.spacing)


class Stages(Protocol):
    """The solves of some images, each as (image − offset) / scale. Arrays have an entry for each image."""

    setting: Setting
    offset: np.ndarray
    scale: np.ndarray
    #: The first frame of the data with any gaps filled, and the noise in it.
    image: Tensor
    noise: list[Noise]
    #: The best restoration so far, from which the next solve starts.
    start: Tensor
    #: The factor on the data terms, and so on every weight.
    stiffness: np.ndarray
    #: Whether every pixel is observed as it is, but for its noise.
    denoising: bool
    #: The data, if the final solve starts freely and its data term is just ½‖x − y‖².
    plain_data: Tensor | None
    #: Whether the data term is a sum of squares.
    quadratic: bool
    #: Of the forward model A: ‖A 1‖ / ‖1‖, and the RMS norm of its columns divided by that.
    gain: float
    sharpness: float
    #: The widest extent of its PSFs, in pixels.
    width: int
    #: Whether A is more than the identity and leaves no pixel of the scene without a sample.
    blurs: bool
    #: The share of the data that a mask keeps, and the share of the scene for which A takes no sample.
    kept: np.ndarray
    missing: float

    #: Whether the data are the image itself, but for their noise and a few pixels that are left out.
    sees_pixels: bool
    #: How much the data term believes each pixel of the scene, beside a typical one. None if all are alike.
    precision: Tensor | None
    #: Whether the caller has left it to the prior how closely to solve. If so, the prior may set ``hidden_error``: the
    #: distance to the final minimiser that would not show.
    chooses_effort: bool
    hidden_error: np.ndarray | None

    #: Whether a penalty may use compiled kernels.
    fuse: bool

    def spread(self, values: np.ndarray) -> float | Tensor:
        """One number for each image, shaped to broadcast against the images; a float if all agree."""

    def set_for_filter(self, weight: np.ndarray) -> np.ndarray:
        """Scale the data terms to stand against a filter of this weight, and return the noise level that it means."""

    def pilot(
        self,
        terms: Callable[[Variable], list[Term]],
        tol: float,
        scale: np.ndarray,
        enough: tuple[int, float] | None = None,
    ) -> None:
        """Solve with these terms as the prior, to ``tol`` times ``scale``, and make the solution the new start.

        With ``enough = (iterations, tol)``, that looser tolerance will do after so many iterations.
        """
