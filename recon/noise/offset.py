"""Tell a detector's offset from its read noise.

A line of variance against brightness fixes only read_noise² − gain·offset. But counts are skewed and read noise is not:
the third cumulant is gain²·(brightness − offset), whatever the read noise.
"""

import numpy as np

from recon.noise.curves import Photons, variance_at
from recon.noise.survey import Planes, Survey, gather


def with_true_offset(curve: Photons, planes: Planes, found: Survey) -> Photons:
    """The same line, for a ``curve`` that has its offset at the darkest level. Read noise must show to be believed."""
    side = round(found.energy.shape[2] ** 0.5)
    darkest = max(int(np.searchsorted(found.brightness, curve.offset + curve.read_noise)), len(found) // 3)
    values = gather(planes.values, found.places[:, :darkest], side).reshape(-1, side**2).astype(np.float64)
    means = values.mean(1)
    values -= means[:, None]
    squares = values * values
    variance = variance_at(curve, means)
    flat = squares.mean(1) < 3 * variance
    read = 0.0
    if flat.sum() > 1:
        count = side**2
        second = squares[flat].sum(1) / (count - 1)
        third = (squares * values)[flat].sum(1) * count / ((count - 1) * (count - 2))
        estimates = second - third / curve.gain
        weights = (variance[flat] / curve.read_noise**2) ** -3  # a third cumulant's error grows that fast
        weights /= weights.sum()
        mean = float(weights @ estimates)
        error = 1.5 * np.sqrt(np.square(weights * (estimates - mean)).sum())  # the factor is for patches' overlap
        read = min(mean, curve.read_noise**2) if mean > 2 * error else 0.0
    return Photons(curve.gain, curve.offset - (curve.read_noise**2 - read) / curve.gain, read**0.5)
