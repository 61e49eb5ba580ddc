"""The measurements of a stopping check, in one pass."""

import numpy as np
from torch import Tensor

from recon.kernels import pointwise
from recon.kernels.launch import launch


def movement(new: Tensor, old: Tensor, size: int) -> np.ndarray:
    """Copy ``new`` to ``old``. Returns ‖new − old‖², the least and the largest value, for each of ``size`` problems."""
    rows = [part.numpy().reshape(size, -1) for part in (new.contiguous(), old)]
    found = np.empty((size, -(-rows[0].shape[1] // pointwise.CHUNK), 3))
    launch(pointwise.movement, pointwise.movement_bands, found.size // 3, rows[0].size, *rows, found.reshape(-1, 3))
    return np.array([found[..., 0].sum(1), found[..., 1].min(1), found[..., 2].max(1)])
