"""The one rule by which a noise model gains a trait: gradually, once the readings show more than their own error."""

import numpy as np


def believed(departure: np.ndarray, weights: np.ndarray | float, tolerance: float) -> float:
    """The share to keep of a departure from a simpler model, in log-variance.

    It is zero while the weighted RMS is within ``tolerance``, and rises from there toward one without a jump.
    """
    return 1 - min(tolerance**2 / (float(np.average(np.square(departure), weights=weights)) + 1e-30), 1.0) ** 2
