"""Tell a detector's offset from its read noise.

A line of variance against brightness fixes only read_noise² − gain·offset. But counts are skewed and read noise is not:
the third cumulant is gain²·(brightness − offset), whatever the read noise.
"""

import numpy as np

from recon.estimate.sensor.curves import variance_at
from recon.estimate.sensor.survey import Planes, Survey, gather
from recon.noise.curves import Photons


def with_true_offset(curve: Photons, planes: Planes, found: Survey) -> Photons:
    """The same line, for a ``curve`` that has its offset at the darkest level. Read noise must show to be believed."""
    side = round(found.energy.shape[2] ** 0.5)
    # A dark background's own darker half holds the fewest feet of objects. With no such background, more is needed.
    darkest = int(np.searchsorted(found.brightness, curve.offset))
    has_background = darkest > len(found) // 6
    darkest = darkest if has_background else len(found) // 3
    values = gather(planes.values, found.places[:, :darkest], side).reshape(-1, side**2).astype(np.float64)
    means = values.mean(1)
    values -= means[:, None]
    squares = values * values
    variance = variance_at(curve, means)
    # The foot of a bright object is skewed too. It shows as a slope, which only correlated noise has much of.
    slopes = found.energy[:darkest, :, [1, side]].mean(2).reshape(-1)
    flat = (squares.mean(1) < 3 * variance) & (slopes < 4 * variance * (side / 4) ** 4)
    read = 0.0
    if flat.sum() > 1:
        count = side**2
        second = squares[flat].sum(1) / (count - 1)
        third = (squares * values)[flat].sum(1) * count / ((count - 1) * (count - 2))
        estimates = second - third / curve.gain
        middle = np.median(estimates)
        bulk = 5 * np.median(abs(estimates - middle))
        estimates = estimates.clip(middle - bulk, middle + bulk)
        weights = (variance[flat] / curve.read_noise**2) ** -3  # a third cumulant's variance grows that fast
        weights /= weights.sum()
        mean = float(weights @ estimates)
        error = 1.5 * np.sqrt(np.square(weights * (estimates - mean)).sum())  # the factor is for patches' overlap
        read = min(mean, curve.read_noise**2) if mean > 2 * error else 0.0
        if has_background and mean + 4 * error > curve.read_noise**2:  # nothing says that it has any light
            return curve
    return Photons(curve.gain, curve.offset - (curve.read_noise**2 - read) / curve.gain, read**0.5)
