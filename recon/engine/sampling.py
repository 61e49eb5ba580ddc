"""A fixed sample of a tensor's entries, which is all that balancing needs to see."""

from functools import lru_cache
from typing import Any

import numpy as np
from torch import Tensor

from recon.engine.batch import Batch

#: Some entries of L_k x and of v_k*, with a row for each problem of a batch.
Sample = tuple[np.ndarray, np.ndarray]

_FEWEST, _MOST = 256, 4096


@lru_cache(maxsize=32)
def places(shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The indices of a fixed, evenly spread sample of the entries of an array of ``shape``."""
    count = int(np.prod(shape))
    size = min(_MOST, max(_FEWEST, count // 8))
    golden = np.arange(size) * 0.6180339887498949 % 1
    return np.unravel_index(np.arange(count) if count <= size else np.sort((golden * count).astype(int)), shape)


def sample(batch: Batch, values: Tensor) -> np.ndarray:
    values = values if batch.batched else values[None]
    values = values if values.ndim > 1 else values[:, None]
    index: Any = (slice(None), *places(tuple(values.shape[1:])))
    picked = values.numpy()[index] if values.device.type == "cpu" else values[index].cpu().numpy()
    return picked.astype(np.float64)
