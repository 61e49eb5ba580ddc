"""The noise's variance at each DCT frequency of each decorrelated channel.

Choosing patches by their own energy would find too little noise. But the 64 frequencies fall into four classes, by the
parity of their two indices, and stationary noise is uncorrelated from one class to the next. So each class is measured
in the patches that are quietest in the other three, which leaves no bias.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recon.estimate.sensor.curves import fit_curve, variance_at
from recon.estimate.sensor.levels import merged, quiet_levels
from recon.estimate.sensor.survey import Planes, Survey, coarse_variance, gather, product, survey, transformed
from recon.functions.coarsening import FACTOR, coarsened
from recon.kernels.frame_basis import dct_matrix
from recon.noise.curves import Curve
from recon.noise.spectrum import COARSE_RESPONSE, DEPTH, RADIUS, RINGS

_CLASS = np.arange(64) // 8 % 2 * 2 + np.arange(64) % 2
_WITHIN, _OUTSIDE = (part * (RADIUS > 0)[:, None] for part in (np.eye(4)[_CLASS], 1 - np.eye(4)[_CLASS]))
_FEWEST = 40  # patches in a measurement
_OUTLIER = 12.0  # times the variance, which Gaussian noise passes once in 2000 draws
_CHROMA_DETAIL = 0.1  # a picture's power in chroma, as a share of that in luminance
QUIET, LOOKED_AT = 0.15, 0.3  # the share of the patches that is measured, and that a first look takes
_COARSE_WEIGHT = 0.25  # of the coarse variance in a patch's activity
_EMPTY = 0.05  # a band with this share of the low frequencies' variance
_COARSE_LUMINANCE, _COARSE_CHROMA = 1.5, 6.0  # how much stronger than the fine spectrum the coarse one may be


@dataclass
class Measurement:
    """The variance of a coefficient is ``spectrum``, of shape (channels, 64), times ``curve`` at its brightness."""

    found: Survey
    spectrum: np.ndarray
    curve: Curve | float
    #: For each patch and class of frequencies, the other classes' energy and the coarse variance, over the noise's.
    activity: np.ndarray

    def non_gaussianity(self, share: float = QUIET) -> np.ndarray:
        """For each ring, how far the quiet patches' luminance is from Gaussian: 0 if it is, and 0.24 if Laplacian."""
        quiet = self.activity.mean(1).argsort()[: max(int(share * len(self.found)), _FEWEST)]
        energy = self.found.energy[quiet, 0] / variance_at(self.curve, self.found.brightness[quiet])[:, None]
        return np.log(2 / np.pi * (energy.mean(0) + 1e-20) / (np.sqrt(energy).mean(0) ** 2 + 1e-20)) @ RINGS


def _mean_energy(found: Survey, activity: np.ndarray, variance: np.ndarray, share: float) -> np.ndarray:
    """The spectrum in this ``share`` of the patches, the least active."""
    count, spectrum = max(int(share * len(found)), _FEWEST), np.zeros(found.energy.shape[1:])
    for kind, ranked in enumerate(np.ascontiguousarray(activity.T).argpartition(count - 1)[:, :count]):
        energy = found.energy.take(ranked, 0).compress(kind == _CLASS, 2) / variance[ranked, None, None]
        mean = energy.mean(0)
        for _ in range(2):
            mean = np.minimum(energy, _OUTLIER * mean).mean(0)
        spectrum[:, kind == _CLASS] = mean
    spectrum[:, 0] = np.minimum(spectrum[:, 1], spectrum[:, 8])  # a patch's mean says nothing of its noise
    return np.maximum(spectrum, 1e-5 * spectrum.max() + 1e-20)


def _raised(spectrum: np.ndarray) -> np.ndarray:
    """Where JPEG has all but emptied a band, what is left in it is erratic, and must not weigh much."""
    return np.maximum(spectrum, _EMPTY * (spectrum @ RINGS[:, 1:2]))


def _activity(found: Survey, around: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """Energy over that of the noise, weighted toward the frequencies at which a picture shows first."""
    spectrum = _raised(spectrum)
    picture = np.r_[1, [_CHROMA_DETAIL] * (len(spectrum) - 1)][:, None] / np.maximum(RADIUS, 1) ** 2
    weights = np.sqrt(picture / spectrum)[..., None] * _OUTSIDE
    weights *= (1 - _COARSE_WEIGHT) / weights.sum((0, 1)) / spectrum[..., None]
    own = product(found.energy.reshape(len(found), -1), weights.reshape(-1, 4))
    return own + np.float32(_COARSE_WEIGHT / spectrum[0, 0]) * around[:, None].astype(np.float32)


def _level(found: Survey, spectrum: np.ndarray) -> np.ndarray:
    """The same in each class of the luminance, weighted toward the frequencies at which the noise shows best."""
    luminance = _raised(spectrum)[0]
    weights = np.square(np.minimum(luminance, np.sort(luminance)[-12]) * RADIUS)[:, None] * _WITHIN
    return product(found.energy[:, 0], weights / weights.sum(0) / luminance[:, None])


def first_look(found: Survey, around: np.ndarray) -> np.ndarray:
    """The spectrum of the quieter patches, whatever their brightness."""
    activity = _activity(found, around, np.ones(found.energy.shape[1:]))
    return _mean_energy(found, activity, np.ones(len(found), np.float32), LOOKED_AT)


def measure(planes: Planes, found: Survey, around: np.ndarray, spectrum: np.ndarray) -> Measurement:
    """Fit the curve and the spectrum in turn, starting from a first look."""
    spectrum, variance = np.minimum(spectrum, spectrum @ RINGS[:, 1:2]), np.ones(len(found), np.float32)
    for _ in range(2):
        activity = _activity(found, around, spectrum)
        levels = quiet_levels(found, activity / variance[:, None], _level(found, spectrum), activity, bands=20)
        least = np.sort(levels.bias)[:2].max()
        levels = levels._replace(bias=(levels.bias - least - levels.error).clip(0), activity=0 * levels.activity)
        jitter = np.sqrt(levels.variance * spectrum[0, 0] / (64 * len(spectrum)))
        curve = fit_curve(merged(levels, jitter), planes.low, planes.high)
        variance = variance_at(curve, found.brightness)
        activity /= variance[:, None]
        spectrum = _mean_energy(found, activity, variance, QUIET)
    return Measurement(found, spectrum, curve, activity)


def coarse_spectrum(planes: Planes, spectrum: np.ndarray, curve: Curve | float) -> np.ndarray | None:
    """The spectrum of the ``coarsened`` image, as a multiple of what white noise of the same curve leaves in it.

    Few patches that large are flat, so the fine spectrum bounds it. Only colour that varies where the luminance does
    not may pass that bound: those are blotches.
    """
    if min(planes.values.shape[2:]) < 16 * FACTOR:
        return None
    missing = planes.missing if planes.missing is None else coarsened(planes.missing.float()) > 0
    small = Planes(coarsened(planes.values) / FACTOR, -np.inf, np.inf, missing)
    found = survey(small, 8, 800)
    if len(found) < _FEWEST:
        return None
    expected = extrapolated(spectrum)
    variance = variance_at(curve, found.brightness) / FACTOR**2
    activity = _activity(found, coarse_variance(small, found), expected * COARSE_RESPONSE) / variance[:, None]
    measured = _mean_energy(found, activity, variance, QUIET) / COARSE_RESPONSE
    limit = _COARSE_LUMINANCE * expected
    limit[1:] = np.maximum(_COARSE_CHROMA * expected[1:], measured[1:] - (measured[0] - expected[0]).clip(0))
    return np.minimum(measured, limit)


def extrapolated(spectrum: np.ndarray) -> np.ndarray:
    """The fine spectrum at the frequencies of the coarse one. Scan lines add up along a longer patch."""
    nearest, grid = np.array([0, 1, 1, 1, 1, 1, 2, 2]), spectrum.reshape(-1, 8, 8)
    coarse = grid[:, nearest[:, None], nearest]
    for fine, wide in ((grid, coarse), (grid.mT, coarse.mT)):
        wide[..., 0] += (FACTOR - 1) * (fine[:, 4:, 0] - 1.3 * fine[:, 4:, 1]).min(1, keepdims=True).clip(0)
    return coarse.reshape(-1, 64)


def depth_spectrum(planes: Planes, found: Survey, spectrum: np.ndarray) -> np.ndarray:
    """The share of the noise at each frequency of a DCT along z, with a mean of one."""
    places = found.places[:, :: max(1, len(found) // 600)].copy()
    places[0] = np.minimum(places[0] // DEPTH, planes.values.shape[1] // DEPTH - 1) * DEPTH
    slices = [transformed(gather(planes.values, places + [[z], [0], [0]], 8))[:, 0] for z in range(DEPTH)]
    energy = np.square(np.einsum("jz,zpb->pjb", dct_matrix(DEPTH), slices)) / _raised(spectrum)[0]
    low, high = (energy[..., bands].mean(2) for bands in ((RADIUS > 0) & (RADIUS < 3), RADIUS > 4))
    shares = (high / (high.sum(1, keepdims=True) + 1e-20))[(low.sum(1) / (high.sum(1) + 1e-20)).argsort()]
    shares = shares[: max(len(shares) // 3, 1)].mean(0) + 1e-3
    return shares / shares.mean()
