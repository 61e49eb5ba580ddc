"""Tomography and multi-coil MRI: minimise ½‖A x − y‖² + tv·TV(x)."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from skimage import data, transform
from torch import Tensor

from experiments.race.cases import Array
from operators import Gradient, LinearMap, Radon
from recon.tasks.scanners import mri


@dataclass(frozen=True, eq=False)
class Scan:
    """It has what ``trace`` and ``tuning`` ask of a ``Case``."""

    title: str
    operator: LinearMap
    shape: tuple[int, int]
    y: Array
    tv: float
    frame = (slice(None), slice(None))

    @cached_property
    def start(self) -> Tensor:
        """The multiple of A* y that fits best."""
        y = torch.from_numpy(self.y)
        back = self.operator.adjoint(y)
        return back * back.square().sum() / self.operator(back).square().sum()

    @cached_property
    def gain(self) -> float:
        """‖A‖²"""
        return self.stacked_gain(1.0, 0.0)

    def stacked_gain(self, fit: float, variation: float = 1.0) -> float:
        """‖fit·A*A + variation·D*D‖, by Lanczos's method."""
        from scipy.sparse.linalg import LinearOperator, eigsh

        def product(flat: Array) -> Array:
            x, gradient = torch.from_numpy(flat).float().view(self.shape), Gradient()
            return (fit * self.operator.adjoint(self.operator(x)) + variation * gradient.adjoint(gradient(x))).numpy()

        size = self.start.numel()
        first = np.random.default_rng(0).random(size) - 0.4
        return 1.01 * float(eigsh(LinearOperator((size, size), product), 1, v0=first, ncv=12, tol=1e-2)[0][0])

    def digest(self) -> str:
        return hashlib.sha256(self.y.tobytes() + repr((self.operator, self.tv)).encode()).hexdigest()[:16]


def _scan(title: str, operator: LinearMap, scene: Array, sigma: float, tv: float) -> Scan:
    clean = operator(torch.from_numpy(scene).float()).numpy()
    y = clean + sigma * np.random.default_rng(0).standard_normal(clean.shape, np.float32)
    return Scan(title, operator, (len(scene), len(scene)), y, tv)


def tomography(side: int = 128) -> Scan:
    scene = transform.resize(data.shepp_logan_phantom(), (side, side))
    return _scan(f"Tomography, {side}², {side} views", Radon(scene.shape, side), scene, side / 256, side / 64)


def resonance(side: int = 256) -> Scan:
    scene = transform.resize(data.camera(), (side, side))
    return _scan(f"MRI, {side}², 8 coils, a quarter of the rows", mri(scene.shape), scene, 0.01, 0.003)


SCANS = {"tomography": tomography, "mri": resonance}
