"""Scalar diffraction by an objective, as functions of the distance from its axis. Lengths are in micrometres.

With s = n sin θ, which refraction keeps, a point at ``depth`` under the coverslip gives the field

    U(r, z) = ∫₀^NA J₀(k s r) exp(i k [depth √(n_sample² − s²) − z √(n_immersion² − s²)]) s ds

when the focus is moved by z into the sample. This is Gibson and Lanni's model with the coverslip as designed.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

_MAX_TABLE = 1 << 25  # values in any one array
_MAX_NODES = 1 << 12


def check_work(*tables: float) -> None:
    if max(tables) > _MAX_TABLE:
        raise ValueError(
            "this PSF spans too many wavelengths to compute; give a smaller shape or depth, and check that the voxel "
            "size and the depth are in micrometres"
        )


@dataclass(frozen=True)
class Objective:
    na: float
    wavelength: float
    index: float
    sample_index: float
    depth: float

    @property
    def aperture(self) -> float:
        """The part of the numerical aperture that light from the depth can reach."""
        return min(self.na, self.sample_index) if self.depth else self.na

    @property
    def airy_radius(self) -> float:
        return 0.61 * self.wavelength / self.na

    @property
    def axial_radius(self) -> float:
        """About the distance from the focus to the first dark point on the axis."""
        return self.wavelength / (self.index - math.sqrt(self.index**2 - self.aperture**2))

    def rays(self) -> tuple[np.ndarray, np.ndarray]:
        """Where rays through the inner three quarters of the pupil cross the axis, and their slopes."""
        s = self.aperture * np.sqrt(np.linspace(0, 0.75, 32))
        axial = np.sqrt(self.index**2 - s**2)
        crossing = self.depth * axial / np.sqrt(self.sample_index**2 - s**2) if self.depth else np.zeros_like(s)
        return crossing, s / axial

    def focus(self) -> float:
        """The z at which the axis is brightest."""
        if not self.depth:
            return 0.0
        crossing, step = self.rays()[0], self.axial_radius / 8
        z = np.arange(crossing.min() - 8 * step, crossing.max() + 8 * step, step)
        z = z[self.intensity(z, np.zeros(1)).argmax()] + np.linspace(-step, step, 65)
        return float(z[self.intensity(z, np.zeros(1)).argmax()])

    def intensity(self, z: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """|U|², with a row for each radius and a column for each z."""
        from scipy.special import j0, roots_legendre

        k = 2 * math.pi / self.wavelength
        field = np.zeros((len(radii), len(z)), complex)
        # The integrand has a kink at the critical angle, past which the light is evanescent.
        for low, high in ((0, self.aperture), (self.aperture, self.na))[: 1 + (self.aperture < self.na)]:
            path = self._path(np.linspace(low, high, 64), z[[0, -1]]).real
            count = 48 + int(0.7 * k * ((high - low) * radii[-1] + abs(np.diff(path, axis=0)).sum(0).max()))
            check_work(count * len(radii), 2 * count * len(z), 2 * field.size, count / _MAX_NODES * _MAX_TABLE)
            nodes, weights = roots_legendre(count)
            angle = nodes * math.pi / 2  # this substitution smooths the square roots at both ends
            s = low + (high - low) * (1 + np.sin(angle)) / 2
            pupil = (weights * np.cos(angle) * (high - low) * s)[:, None] * np.exp(1j * k * self._path(s, z))
            field += (j0(k * np.outer(radii, s)) @ pupil.view(float)).view(complex)
        return abs(field) ** 2

    def _path(self, s: np.ndarray, z: np.ndarray) -> np.ndarray:
        in_sample = self.depth * np.sqrt(self.sample_index**2 - s**2 + 0j)
        return in_sample[:, None] - np.outer(np.sqrt(self.index**2 - s**2), z)


def through_pinhole(profiles: np.ndarray, radii: np.ndarray, pinhole: float, at: np.ndarray) -> np.ndarray:
    """The integral of each radial profile over a disk of radius a = ``pinhole``, at each distance r in ``at``.

    By Green's theorem it is ∮ E(ρ)/ρ² (a² + a r cos t) dt along the rim, where ρ² = r² + a² + 2 a r cos t and
    E(ρ) = ∫₀^ρ profile(u) u du. That integrand is smooth and periodic, so the midpoint rule needs few points.
    """
    within = _spline(radii, profiles * radii[:, None], -1).antiderivative()
    means = (within(radii[1:]) - within(0)) / radii[1:, None] ** 2
    cosines = np.cos(math.pi * (np.arange(count := 16 + int(2 * pinhole / radii[1])) + 0.5) / count)
    products = pinhole * np.outer(at, cosines)
    rim = np.sqrt(np.maximum(at[:, None] ** 2 + pinhole**2 + 2 * products, 0))
    spline = _spline(radii, np.concatenate([profiles[:1] / 2, means]))
    return _weighted_sums(spline, rim, (pinhole**2 + products) * (2 * math.pi / count))


def pixel_nodes(side: float, period: float) -> tuple[np.ndarray, np.ndarray]:
    """Offsets and weights for the mean over a pixel of a function with no detail finer than ``period``."""
    nodes, weights = np.polynomial.legendre.leggauss(2 + math.ceil(2 * side / period))
    return nodes * side / 2, weights / 2


def on_pixels(
    profiles: np.ndarray, radii: np.ndarray, halves: list[int], sides: list[float], period: float
) -> np.ndarray:
    """One plane for each radial profile, each pixel holding the mean over its area."""
    spline = _spline(radii, profiles)
    (down, down_weights), (across, across_weights) = (pixel_nodes(side, period) for side in sides)
    x = np.arange(halves[1] + 1)[:, None, None] * sides[1] + across
    weights = np.outer(down_weights, across_weights).ravel()
    rows = [
        _weighted_sums(spline, np.hypot(x, row * sides[0] + down[:, None]).reshape(len(x), -1), weights)
        for row in range(halves[0] + 1)
    ]
    quadrant = np.maximum(np.moveaxis(np.array(rows), 2, 0), 0)
    return np.pad(quadrant, [(0, 0), (halves[0], 0), (halves[1], 0)], mode="reflect")


def _spline(radii: np.ndarray, profiles: np.ndarray, parity: int = 1) -> Any:
    """A cubic spline through profiles that are even or odd in the radius."""
    from scipy.interpolate import make_interp_spline

    return make_interp_spline(np.r_[-radii[6:0:-1], radii], np.concatenate([parity * profiles[6:0:-1], profiles]))


def _weighted_sums(spline: Any, places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σⱼ weights[i, j] spline(places[i, j]). As a sparse matrix it is built once for all the profiles."""
    from scipy.sparse import csr_array

    rows = np.arange(0, places.size + 1, places.shape[1])
    sums = csr_array((np.broadcast_to(weights, places.shape).flatten(), np.arange(places.size), rows))
    return (sums @ spline.design_matrix(places.ravel(), spline.t, 3, extrapolate=True)) @ spline.c
