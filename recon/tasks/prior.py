"""What a prior is."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from recon.problem import Term, Variable

Weight = float | Tensor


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


class Prior:
    """A penalty on the image. A subclass writes ``terms`` and sets ``name``."""

    name = "custom"

    def terms(self, u: Variable, weight: Weight, setting: Setting) -> list[Term]:
        """The terms of ``weight`` times this prior. For a batch, ``weight`` is a tensor that broadcasts against u."""
        raise NotImplementedError

    def relative_weight(self, setting: Setting) -> float:
        """The automatic weight, as a multiple of that of total variation on a grey image."""
        return 1.0

    @property
    def parts(self) -> tuple[Prior, ...]:
        """The summands; each takes a weight of its own."""
        return (self,)

    def __add__(self, other: Prior) -> Prior:
        return _Sum(self.parts + other.parts) if isinstance(other, Prior) else NotImplemented

    def __repr__(self) -> str:
        return self.name


class _Sum(Prior):
    def __init__(self, parts: tuple[Prior, ...]) -> None:
        self._parts = parts
        self.name = "+".join(part.name for part in parts)

    @property
    def parts(self) -> tuple[Prior, ...]:
        return self._parts


def with_trailing_axis(weight: Weight) -> Weight:
    """A weight that broadcasts against u, made to broadcast against an operator's output with one more axis."""
    return weight[..., None] if isinstance(weight, Tensor) else weight
