"""Estimate the distance to the solution from how the iterate drifts, and from the rate at which that dies away.

Much of an iterate's speed is ringing, which leads nowhere. Its drift is the part that lasts: for each entry, the
smaller of its last two velocities, or zero if they have opposite signs (the minmod limiter). If the drift falls like
n^−p, it has drift·n/(p − 1) still to go.

A speed or a residual that does not fall gives no estimate at all, so a problem without a solution is not reported as
converged. Nor is an estimate believed while the start's own transient may still hide a steady drift, as that of the
pixels in a hole, or when the drift has lately stopped falling.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from recon.engine.iterations.base import Iterate
from recon.engine.primitives.sampling import sample
from recon.kernels.buffers import copied
from recon.problem import Expression

# From the fitted problems of `experiments.stopping`. Slower modes may hide under those that show, so the error is not
# believed to fall faster than the upper of these powers of n.
_SAFETY, _POWERS = 1.25, (0.5, 1.8)
# The rounds of all blocks that the transient lasts; and the last share of a run, over which the drift must fall as 1/n.
_TRANSIENT, _LATELY = 20, 0.3
_FAST = 4.5  # a power of n. The speed of an imaging problem falls with one of 2 to 4.


class Estimate(NamedTuple):
    """Each field has an entry for each problem of the batch."""

    #: The RMS distance to the solution as a share of ``scale``; infinite while there is no estimate.
    error: np.ndarray
    scale: np.ndarray
    #: The rounding error of the largest value.
    rounding: np.ndarray
    #: Whether three checks in a row have seen nothing but rounding.
    at_rest: np.ndarray
    #: Whether ``error`` is sure enough to stop on.
    believed: np.ndarray
    #: Whether the speed falls faster than slow modes would let it, so that one of them may lie hidden beneath.
    is_fast: np.ndarray


class Estimator:
    def __init__(self, iterate: Iterate, scale: np.ndarray | None, measure: Expression | None, stride: int = 1) -> None:
        self.iterate, self.batch = iterate, iterate.geometry.batch
        self._scale, self._measure, self._stride = scale, measure, stride
        #: The iterations that a warm start has behind it, since its slow modes are as slow as they were then.
        self.age = 0
        #: For each check: its iteration, the speed and the drift since the check before, and the size of the residuals.
        self.times: list[int] = []
        self.speeds: list[np.ndarray] = []
        self.drifts: list[np.ndarray] = []
        self.lengths: list[np.ndarray] = []
        #: What is measured, as it was at the last check.
        self.snapshot: list[Tensor] = []
        #: A sample of its entries at each of the last three checks.
        self.samples: list[np.ndarray] = []
        self.largest, self.quiet_checks = np.zeros(self.batch.size), np.zeros(self.batch.size)

    def estimate(self, n: int, length: np.ndarray) -> Estimate | None:
        """Measure iteration ``n``, whose residuals have size ``length``. None if the iterates have overflowed."""
        moved, spread, magnitude = self._movement()
        if not np.isfinite(length + moved + magnitude).all():
            return None
        self.largest = np.maximum(self.largest, magnitude)
        rounding = self.batch.eps * magnitude
        distance = self._distance(n, moved, length, 4 * rounding)
        scale = self._own_scale(spread, magnitude, distance) if self._scale is None else self._scale
        believed = (moved <= 8 * rounding) | self._has_settled(n)
        return Estimate(distance / scale, scale, rounding, self.quiet_checks >= 3, believed, self._is_fast(n))

    def _has_settled(self, n: int) -> np.ndarray:
        if n + self.age < _TRANSIENT * self._stride:
            return np.zeros(self.batch.size, bool)
        then = self._check_before((1 - _LATELY) * n)
        return self.drifts[-1] * n <= self.drifts[then] * self.times[then]

    def _is_fast(self, n: int) -> np.ndarray:
        then = self._check_before(n / 2)
        return self.speeds[-1] * (n / self.times[then]) ** _FAST <= self.speeds[then]

    def _check_before(self, n: float) -> int:
        return max((j for j, time in enumerate(self.times) if time <= n), default=0)

    def _own_scale(self, spread: np.ndarray, magnitude: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """The range of the solution. One that cannot be told from zero has none, and borrows from earlier iterates."""
        scale = np.maximum(np.where(spread > 0, spread, magnitude), 1e-3 * magnitude)
        scale = np.where(magnitude > 4 * distance, scale, np.maximum(scale, self.batch.eps**0.5 * self.largest))
        return np.where(scale > 0, scale, 1.0)

    def measured(self, values: list[Tensor]) -> list[Tensor]:
        """That of the variables' ``values`` whose error counts."""
        if self._measure is None:
            return values
        return [self._measure.linear_part(dict(zip(self.iterate.problem.variables, values, strict=True)))]

    def _movement(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The RMS change of what is measured since the last check, its range, and its largest absolute value."""
        values, batch = self.measured(self.iterate.estimate()), self.batch
        if not self.snapshot:
            self.snapshot = [copied(value) for value in values]
        found: list[Any] = []
        for value, old in zip(values, self.snapshot, strict=True):
            found.append(self.iterate.backend.movement(value, old))
        square, low, high = found[0]
        for more in found[1:]:
            square, low, high = square + more[0], np.minimum(low, more[1]), np.maximum(high, more[2])
        moved = np.sqrt(square / sum(batch.count(value.shape) for value in values))
        return moved, high - low, np.maximum(high, -low)

    def _lasting_share(self) -> np.ndarray | float:
        """The drift over the speed, which a sample of the entries tells well enough."""
        self.samples = [*self.samples[-2:], np.hstack([sample(self.batch, value) for value in self.snapshot])]
        if len(self.samples) < 3:
            return 1.0
        (first, second, third), (began, middle, ended) = self.samples, self.times[-3:]
        before, now = (second - first) * ((ended - middle) / (middle - began)), third - second
        lasting = np.maximum(np.minimum(before, now), np.minimum(np.maximum(before, now), 0, out=before), out=before)
        part, whole = (np.einsum("ij,ij->i", rows, rows) for rows in (lasting, now))
        return np.sqrt(np.divide(part, whole, out=np.ones_like(whole), where=whole > 0))

    def _distance(self, n: int, moved: np.ndarray, length: np.ndarray, floor: np.ndarray) -> np.ndarray:
        times = self.times
        times.append(n)
        self.lengths.append(length)
        self.speeds.append(moved / (n - times[-2]) if len(times) > 1 else moved)
        self.drifts.append(self.speeds[-1] * self._lasting_share())
        still, closed = moved <= 2 * floor, length <= 2 * floor
        if len(times) < 5:  # only a start at the solution can be recognised yet
            return np.where(still & closed, 64 * floor, np.inf)
        back = max((j for j in range(2, len(times) - 1) if times[j] <= n / 2), default=2)
        with np.errstate(all="ignore"):
            slowing, fading = (np.log(by[back] / by[-1]) / np.log(n / times[back]) for by in (self.speeds, self.drifts))
        remaining = _SAFETY * self.drifts[-1] * (n + self.age) / np.clip(np.fmin(slowing, fading) - 1, *_POWERS)
        remaining = np.maximum(remaining, moved)  # the ringing is an error too
        remaining = np.where(still, floor, np.where(slowing > 0.25, remaining, np.inf))
        closing = (length <= 64 * floor) | (length < 0.95 * self.lengths[back])
        self.quiet_checks = np.where(still & closed, self.quiet_checks + 1, 0)
        return np.where(closing, np.maximum(np.maximum(remaining, length), floor), np.inf)
