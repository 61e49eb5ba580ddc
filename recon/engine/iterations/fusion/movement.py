"""The measurements of a stopping check, in one pass."""

import numpy as np
from torch import Tensor

from recon.kernels import pointwise
from recon.kernels.buffers import span, starts

_SHORT = 128  # a window with shorter rows is quicker to copy than to read in place


def movement(new: Tensor, old: Tensor, size: int) -> np.ndarray:
    """Copy ``new`` to ``old``. Returns ‖new − old‖², the least and the largest value, for each of ``size`` problems."""
    if new.is_contiguous() or new.stride(-1) != 1 or new.shape[-1] < _SHORT or new.ndim < 2:
        rows = old.numpy().reshape(size, -1)
        source = new.contiguous().numpy().reshape(-1), np.arange(size) * rows.shape[1]
    else:
        rows, source = old.numpy().reshape(-1, new.shape[-1]), (span(new), starts(new, 1))
    found = np.empty((size, len(rows) // size * -(-rows.shape[1] // pointwise.CHUNK), 3))
    pointwise.movement(found.size // 3, rows.size, *source, rows, found.reshape(-1, 3))
    return np.array([found[..., 0].sum(1), found[..., 1].min(1), found[..., 2].max(1)])
