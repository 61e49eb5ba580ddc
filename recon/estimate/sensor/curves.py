"""The law of variance against brightness that the measured levels bear out."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from recon.estimate.sensor.levels import Levels
from recon.noise.curves import Curve, Photons, ToneCurve

_SLACK = 0.08  # no law holds closer than this share of the variance
_CLEAR = 1.35  # the variance must be seen to change by this factor, or it counts as constant
_STEEPEST = 1.5  # the slope of log(variance) against the log-odds of brightness, at the toe or shoulder of a tone curve
_PRICE_OF_A_BEND = 2.0  # in the cost of a fit, which is about twice a negative log-likelihood
# A curve that only rises, as photon counts do, pays four times that.
_KNOTS = 33


def _robust(levels: Levels, solve: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray, float]:
    """Fit by ``solve(weights)``. Returns the weights, the fitted variances and a cost.

    A picture only ever adds to a level, so one that lies above the fit counts for less, the more so with a high bias.
    """
    spread = np.hypot(levels.error, _SLACK)
    weights = 1 / (spread**2 + levels.bias**2)
    for _ in range(8):
        fitted = solve(weights)
        excess = np.log(levels.variance / fitted)
        squares = spread**2 + np.where(excess > 0, levels.bias, levels.bias / 4) ** 2
        weights = 1 / (squares + excess**2 * np.where(excess > 0, 1, 0.1))
    return weights, fitted, float(np.log1p(excess**2 / squares).sum())


def _sure_ratio(levels: Levels, fitted: np.ndarray) -> float:
    """How far a bin that the fit puts high lies above one that it puts low, whatever the biases."""
    sure = levels.variance * np.exp(-levels.bias - 2 * levels.error)
    most = np.maximum(fitted, levels.variance * np.exp(2 * levels.error))
    return float(np.minimum(fitted, sure).max() / most.min())


def _log_odds(brightness: np.ndarray, low: float, high: float) -> np.ndarray:
    share = ((brightness - low) / (high - low)).clip(0, 1)
    return np.log((share + 0.02) / (1.02 - share))


def _tabled(levels: Levels, law: Callable[[np.ndarray], np.ndarray]) -> ToneCurve:
    knots = np.linspace(levels.brightness[0], levels.brightness[-1], _KNOTS)
    return ToneCurve(float(knots[0]), float(knots[-1]), tuple(np.sqrt(law(knots)).tolist()))


def _fit_line(levels: Levels) -> tuple[Curve | None, float]:
    """The straight line, unless it is as good as flat, and its cost. All noise at the darkest counts as read noise."""

    def line(weights: np.ndarray) -> np.ndarray:
        return np.polyfit(levels.brightness, levels.variance, 1, w=np.sqrt(weights) / levels.variance)

    def along(found: np.ndarray, brightness: np.ndarray) -> np.ndarray:
        return np.maximum(np.polyval(found, brightness), levels.variance.min() / 4)

    weights, fitted, cost = _robust(levels, lambda weights: along(line(weights), levels.brightness))
    if _sure_ratio(levels, fitted) < _CLEAR:
        return None, cost
    gain, intercept = found = line(weights)
    if gain <= 0:
        return _tabled(levels, partial(along, found)), cost
    return Photons(float(gain), float((fitted[0] - intercept) / gain), float(fitted[0]) ** 0.5), cost


def _fit_arch(levels: Levels, low: float, high: float) -> tuple[Curve | None, float]:
    """The same for a parabola in log(variance) that does not open upwards: a tone curve squeezes black and white."""
    odds, logs = _log_odds(levels.brightness, low, high), np.log(levels.variance)
    # Only flat patches can show a bend, or the edges between dark and bright would make one.
    # Fine texture of one brightness, such as grass under a sky, stands out more steeply than a tone curve allows.
    excess = (logs - (logs + 2 * levels.error + _STEEPEST * abs(odds[:, None] - odds)).min(1)).clip(0)
    levels = levels._replace(variance=np.exp(logs - excess), bias=levels.bias + excess + levels.activity.clip(0))

    def arch(weights: np.ndarray) -> np.ndarray:
        found = np.polyfit(odds, logs - excess, 2, w=np.sqrt(weights))
        return found if found[0] < 0 else np.polyfit(odds, logs - excess, 1, w=np.sqrt(weights))

    weights, fitted, cost = _robust(levels, lambda weights: np.exp(np.polyval(arch(weights), odds)))
    curve = _tabled(levels, lambda brightness: np.exp(np.polyval(arch(weights), _log_odds(brightness, low, high))))
    return curve if _sure_ratio(levels, fitted) >= _CLEAR else None, cost + float(excess.sum())


def fit_curve(levels: Levels, low: float, high: float) -> Curve | float:
    """The simplest law that the levels bear out, for an image from ``low`` to ``high``.

    It is a constant, given as a float, unless the variance surely changes with brightness.
    """
    curve = None
    if np.ptp(levels.brightness) > 1e-4 * (high - low) and _sure_ratio(levels, levels.variance) >= _CLEAR:
        curve, cost = _fit_line(levels)
        if len(levels.variance) > 3:
            arch, arch_cost = _fit_arch(levels, low, high)
            rises = isinstance(curve, Photons) and isinstance(arch, ToneCurve) and min(np.diff(arch.deviations)) >= 0
            curve = arch if arch_cost + _PRICE_OF_A_BEND * (4 if rises else 1) < cost else curve
    if curve is not None:
        return curve
    logs = np.log(levels.variance)
    return float(_robust(levels, lambda weights: np.exp(np.full_like(logs, np.average(logs, weights=weights))))[1][0])


def variance_at(curve: Curve | float, brightness: np.ndarray) -> np.ndarray:
    if isinstance(curve, float):
        return np.full_like(brightness, curve)
    return curve(torch.from_numpy(brightness)).numpy()
