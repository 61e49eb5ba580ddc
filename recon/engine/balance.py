"""Choose the weights ρ_k of the metric, so that nobody has to set a step size.

The first guess is the curvature of each penalty at the start. After that ρ_k follows ‖Δv_k*‖/‖Δ(L_k x)‖, the ratio at
which the dual and its image moved over the last interval. The intervals grow and then end, so the metric changes
finitely often and Theorem 3.6 applies from the last change on.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.engine.batch import Batch
from recon.engine.blocks import Block
from recon.engine.geometry.base import Geometry
from recon.engine.geometry.lifting import Selected
from recon.functions import KullbackLeibler, Restricted
from recon.functions.norm import Norm

#: Some entries of L_k x and of v_k*, with a row for each problem of a batch.
Sample = tuple[np.ndarray, np.ndarray]

_SAMPLES = 4096
P = dict(first=2, growth=1.5, last=2000, bias=1.0, limit=4.0, power=1.0, guess=2.0, quad=0.3, other=0.1)


@lru_cache(maxsize=32)
def places(shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The indices of a fixed, evenly spread sample of the entries of an array of ``shape``."""
    count = int(np.prod(shape))
    golden = np.arange(_SAMPLES) * 0.6180339887498949 % 1
    return np.unravel_index(np.arange(count) if count <= _SAMPLES else np.sort((golden * count).astype(int)), shape)


def sample(batch: Batch, values: Tensor) -> np.ndarray:
    values = values if batch.batched else values[None]
    values = values if values.ndim > 1 else values[:, None]
    index = (slice(None), *places(tuple(values.shape[1:])))
    picked = values.numpy()[index] if values.device.type == "cpu" else values[index].cpu().numpy()
    return picked.astype(np.float64)


def _rms(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows) / rows.shape[1])


class Balance:
    saved = ("weights", "_next", "_last")

    def __init__(self, geometry: Geometry, fixed: Mapping[int, float], adapt: bool, stride: int) -> None:
        self.geometry, self.batch, self._stride = geometry, geometry.batch, stride
        self.weights = np.full((len(geometry.terms), self.batch.size), np.nan)
        for k, term in enumerate(geometry.terms):
            step = getattr(term.penalty, "fixed_step", None)
            if term.index in fixed:
                self.weights[k] = fixed[term.index]
            elif step is not None:
                self.weights[k] = 1 / (self.batch.host(step) if isinstance(step, Tensor) else step)
        self._free = np.flatnonzero(np.isnan(self.weights[:, 0]))
        self._next = stride if adapt and len(self._free) else -1
        self._last: list[Sample] = []

    def guess(self, images: list[np.ndarray], scale: np.ndarray, stiffness: float) -> None:
        """Fill in the free weights from samples of L_k x − r_k at the start. ``stiffness`` is ‖Q‖."""
        gains = np.c_[self.geometry.gains]
        for k in self._free:
            length = np.maximum(_rms(images[k]), 0.02 * np.sqrt(gains[k]) * scale)
            self.weights[k] = self._curvature(self.geometry.terms[k], length)
        # A penalty that says nothing of itself, such as a constraint, gets a share of what the others weigh.
        known = self.weights > 0
        total = np.where(known, self.weights * gains, 0).sum(0) + stiffness
        self.weights = np.where(known, self.weights, np.where(total > 0, P["other"] * total, 1.0) / gains)

    def _curvature(self, term: Block, length: np.ndarray) -> np.ndarray | float:
        penalty = term.penalty.penalty if isinstance(term.penalty, Selected) else term.penalty
        penalty = penalty.norm if isinstance(penalty, Restricted) else penalty
        if isinstance(penalty, KullbackLeibler):
            counts = self._mean(penalty.counts)
            return P["quad"] * self._mean(penalty.weight) / np.where(counts > 0, counts, length)
        if not isinstance(penalty, Norm):
            return np.nan
        weight = self._mean(penalty.weight)
        return P["quad"] * weight if penalty.quadratic else P["guess"] * weight / (length + penalty.delta)

    def _mean(self, value: Any) -> np.ndarray:
        if not isinstance(value, Tensor):
            return np.full(self.batch.size, value)
        apart = self.batch.batched and value.ndim > 1 and len(value) == self.batch.size
        return self.batch.host(self.batch.rows(value).double().mean(1) if apart else value.to(torch.float64).mean())

    def due(self, n: int) -> bool:
        return 0 <= self._next <= n

    def update(self, n: int, samples: list[Sample]) -> bool:
        """Take the samples of iteration ``n``. Returns whether the weights changed."""
        last, self._last = self._last, samples
        self._next = max(n + P["first"] * self._stride, int(n * P["growth"]))
        if self._next > P["last"] * self._stride:
            self._next, self._last = -1, []
        if not last:
            return False
        weights = self.weights.copy()
        for k in self._free:
            (image, dual), (old_image, old_dual) = samples[k], last[k]
            moved, turned = _rms(image - old_image), _rms(dual - old_dual) / weights[k]
            noise = 8 * self.batch.eps * (_rms(image) + _rms(dual) / weights[k])
            ratio = P["bias"] * (turned + 1e-300) / (moved + 1e-300)
            weights[k] *= np.where(
                np.maximum(moved, turned) > noise, np.clip(ratio ** P["power"], 1 / P["limit"], P["limit"]), 1
            )
        self.weights = weights
        return True
