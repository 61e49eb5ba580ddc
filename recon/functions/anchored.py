"""A filter that is drawn toward a given image."""

from torch import Tensor

from recon.functions.base import Penalty, Step


class Anchored:
    """The penalty whose resolvent is v ↦ share·W v + (1 − share)·anchor, for the resolvent W of ``inner``.

    A constant is the resolvent of a point's indicator, so this is the proximal average of the two, and convex.
    """

    def __init__(self, inner: Penalty, anchor: Tensor, share: float | Tensor) -> None:
        self._inner, self._anchor, self._share = inner, anchor, share
        self.fixed_step = getattr(inner, "fixed_step", None)

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        return self._anchor.lerp(self._inner.resolvent(x, step), self._share)

    def __repr__(self) -> str:
        return f"Anchored({self._inner!r})"
