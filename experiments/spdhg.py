"""The stochastic primal-dual hybrid gradient method, for ½‖A x − y‖² + weight·TV(x) with a block for each view.

It is that of Chambolle, Ehrhardt, Richtárik and Schönlieb (2018), written here on NumPy and SciPy. Half the draws go to
total variation. Given τ, each σ_i is the largest that τ σ_i ‖A_i‖² < p_i allows.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from recon.operators import Radon


class Spdhg:
    def __init__(self, radon: Radon, y: np.ndarray, weight: float) -> None:
        from scipy.sparse import csr_array

        stored = radon._matrix(torch.zeros(1), back=False)
        parts = stored.values(), stored.col_indices(), stored.crow_indices()
        matrix, count = csr_array(tuple(part.numpy() for part in parts), shape=stored.shape), radon.detectors
        self.views: list[Any] = [matrix[first : first + count] for first in range(0, matrix.shape[0], count)]
        self.backs = [view.T for view in self.views]
        # ‖A‖² is at most the largest row sum of A A*, and for one view nearly that.
        self.gains = [float((view @ (view.T @ np.ones(count))).max()) for view in self.views]
        self.y, self.weight = y, weight

    def epochs(self, start: np.ndarray, tau: float) -> Iterator[np.ndarray]:
        """The iterate after each pass over the views, on average."""
        count, rng = len(self.views), np.random.default_rng(0)
        x, duals, field = start.copy(), np.zeros_like(self.y), np.zeros((2, *start.shape), start.dtype)
        back, ahead, slope = np.zeros_like(x), np.zeros_like(x), np.zeros_like(field)
        while True:
            for draw in rng.integers(2 * count, size=2 * count).tolist():
                x -= tau * ahead
                if draw < count:
                    chance = 0.5 / count
                    sigma = 0.99 * chance / (tau * self.gains[draw])
                    dual = (duals[draw] + sigma * (self.views[draw] @ x.ravel() - self.y[draw])) / (1 + sigma)
                    change, duals[draw] = (self.backs[draw] @ (dual - duals[draw])).reshape(x.shape), dual
                else:
                    chance = 0.5
                    slope[0, :-1], slope[1, :, :-1] = x[1:] - x[:-1], x[:, 1:] - x[:, :-1]
                    dual = field + 0.99 * chance / (8 * tau) * slope
                    dual /= np.maximum(np.sqrt(dual[0] ** 2 + dual[1] ** 2) / self.weight, 1)
                    turn, field = dual - field, dual
                    change = -turn[0] - turn[1]
                    change[1:] += turn[0, :-1]
                    change[:, 1:] += turn[1, :, :-1]
                back += change
                ahead = back + change / chance
            yield x
