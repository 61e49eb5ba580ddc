"""A fixed sample of a tensor's entries, which is all that balancing needs to see."""

from functools import lru_cache
from typing import Any

import numpy as np
from torch import Tensor

from recon.engine.primitives.batch import Batch

#: Some entries of L_k x and of v_k*, with a row for each problem of a batch.
Sample = tuple[np.ndarray, np.ndarray]

_FEWEST, _MOST = 256, 4096


@lru_cache(maxsize=32)
def _offsets(shape: tuple[int, ...]) -> np.ndarray:
    count = int(np.prod(shape))
    size = min(_MOST, max(_FEWEST, count // 8))
    golden = np.arange(size) * 0.6180339887498949 % 1
    return np.arange(count) if count <= size else np.sort((golden * count).astype(int))


def places(shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The indices of a fixed, evenly spread sample of the entries of an array of ``shape``."""
    return np.unravel_index(_offsets(shape), shape)


def sample(batch: Batch, values: Tensor) -> np.ndarray:
    values = values if batch.batched else values[None]
    values = values if values.ndim > 1 else values[:, None]
    shape = tuple(values.shape[1:])
    if values.device.type == "cpu" and values.is_contiguous():
        return values.numpy().reshape(batch.size, -1).take(_offsets(shape), 1).astype(np.float64)
    index: Any = (slice(None), *places(shape))
    return values[index].cpu().numpy().astype(np.float64)
