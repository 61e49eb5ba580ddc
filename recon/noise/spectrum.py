"""The frequencies at which a noise spectrum is given: those of the DCT of an 8×8 patch, row by row."""

import numpy as np

from recon.functions.coarsening import FACTOR, TAPS
from recon.kernels.frame_basis import dct_matrix

RADIUS = np.hypot(*np.divmod(np.arange(64), 8))
#: Means over four rings of frequencies, from the lowest to the highest.
RINGS = np.eye(5)[np.searchsorted([0.5, 1.5, 3.7, 6.05], RADIUS)][:, 1:]
RINGS /= RINGS.sum(0)
_RESPONSE = [np.square(np.convolve(np.kron(row, np.eye(FACTOR)[0]), TAPS)).sum() for row in dct_matrix(8)]
#: The variance that white noise leaves in each band of the ``coarsened`` image.
COARSE_RESPONSE = np.outer(_RESPONSE, _RESPONSE).ravel()
DEPTH = 4  # frequencies along z
