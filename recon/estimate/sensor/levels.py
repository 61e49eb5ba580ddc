"""The noise's variance in the quiet patches of each brightness."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from recon.estimate.sensor.survey import Survey, product

_BINS, _FEWEST = 12, 16
_QUIET = 0.3  # the share of a bin's patches that is measured
_BIAS = 2.0  # the power of the ratio of a 4×4 patch's middle and high frequencies by which it may be too high
# The frequencies of a 4×4 patch that choose it, that check it and that measure it.
_ORDER = np.add.outer(np.arange(4), np.arange(4)).ravel()
_GROUPS = np.stack([(_ORDER > 0) & (_ORDER < 3), _ORDER == 3, _ORDER > 3], 1) / np.array([5, 4, 6], np.float32)


class Levels(NamedTuple):
    """Each array has an entry for each bin of brightness."""

    brightness: np.ndarray
    variance: np.ndarray
    #: How far the picture may have raised the variance, as the logarithm of a factor.
    bias: np.ndarray
    #: The relative error that sampling leaves in it.
    error: np.ndarray
    #: The share of its patches that touch the image's least value, where noise may be clipped.
    floored: np.ndarray
    #: The logarithm of the activity of the measured patches over their variance: about zero where they are flat.
    activity: np.ndarray

    def only(self, kept: np.ndarray) -> Levels:
        return Levels(*(part[kept] for part in self))


def bins(brightness: np.ndarray) -> list[slice]:
    """Runs of the sorted patches, between equal in number and equal in width, so that rare bright ones get theirs."""
    count = len(brightness)
    position = np.arange(count) / count + (brightness - brightness[0]) / (brightness[-1] - brightness[0] or 1)
    cuts = [0]
    for cut in np.searchsorted(position, 2 * np.arange(1, _BINS) / _BINS).tolist():
        if min(cut - cuts[-1], count - cut) >= _FEWEST:
            cuts.append(cut)
    return list(map(slice, cuts, [*cuts[1:], count]))


def quiet_levels(found: Survey, activity: np.ndarray, measure: np.ndarray, check: np.ndarray, bands: float) -> Levels:
    """In each bin, the mean ``measure`` of the patches with the least ``activity``. Each column chooses on its own.

    A picture raises ``check`` more than ``measure``, and the bias is the logarithm of their ratio. ``bands`` is the
    number of independent coefficients that a patch adds to the measure.
    """
    rows = []
    for run in bins(found.brightness):
        count = max(6, int(_QUIET * (run.stop - run.start)))
        chosen = run.start + activity[run].argpartition(count, 0)[:count]
        measured, checked = (values[chosen, np.arange(values.shape[1])] for values in (measure, check))
        variance, other = (np.minimum(part, 8 * part.mean()).mean() + 1e-20 for part in (measured, checked))
        error = np.sqrt(2 / (bands * count) * found.overlap)
        busy = np.log(activity[chosen, np.arange(activity.shape[1])].mean() / variance + 1e-20)
        brightness, floored = found.brightness[chosen].mean(), found.floored[run].mean()
        rows.append((brightness, variance, np.log(other / variance), error, floored, busy))
    return Levels(*np.array(rows).T)


def white_levels(found: Survey, high: float) -> Levels:
    """For white noise, from a survey of 4×4 patches, which fit even inside small objects.

    Left out are the bins within the noise of ``high``, where clipping has taken some of it.
    """
    low, middle, top = product(np.ascontiguousarray(found.energy[:, 0]), _GROUPS).T[..., None]
    levels = quiet_levels(found, low, top, middle, bands=6)
    deviation = np.sqrt(levels.variance / found.energy.shape[1])
    levels = merged(levels._replace(bias=_BIAS * levels.bias.clip(0)), deviation / 4)
    clear = levels.brightness + 2 * np.sqrt(levels.variance / found.energy.shape[1]) < high
    return levels.only(clear) if found.saturates and clear.sum() > 1 else levels


def merged(levels: Levels, jitter: np.ndarray) -> Levels:
    """Bins as one, if noise, which moves a patch's mean by ``jitter``, may have parted them.

    Apart, they would flatten any law.
    """
    starts = [0]
    for index, brightness in enumerate(levels.brightness):
        if brightness - levels.brightness[starts[-1]] > 4.5 * jitter[starts[-1]]:
            starts.append(index)
    weights = 1 / (levels.error**2 + levels.bias**2 / 16)
    total, counts = np.add.reduceat(weights, starts), np.add.reduceat(levels.error**-2, starts)
    brightness, variance, bias, _, *others = (np.add.reduceat(weights * part, starts) / total for part in levels)
    return Levels(brightness, variance, bias, counts**-0.5, *others)
