"""A sparse matrix along one axis, for the frame filter's transforms across channels and slices, and its coarsening."""

from __future__ import annotations

import math

import numpy as np
import triton.language as tl
from torch import Tensor

from recon.kernels.gpu.launch import kernel, upload
from recon.kernels.gpu.places import chunk


@kernel(reads="source weights", writes="out", indices="columns")
def combine(
    source: tl.tensor, out: tl.tensor, weights: tl.tensor, columns: tl.tensor, before: tl.tensor, after: tl.tensor,
    inner: tl.tensor, terms: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """From ``[group][before][inner]`` to ``[group][after][inner]``."""
    group, at, live = chunk(after * inner, BLOCK)
    first, start = at // inner * terms, source + group * before * inner + at % inner
    total = tl.full([BLOCK], 0, out.dtype.element_ty)
    for term in range(terms):
        value = tl.load(start + tl.load(columns + first + term, live, 0) * inner, live, 0)
        total += value * tl.load(weights + first + term, live, 0)
    tl.store(out + group * after * inner + at, total, live)


class Sparse:
    """The matrix whose row i has ``weights[i]`` in ``columns[i]``, of ``length`` columns in all; or its transpose."""

    def __init__(
        self, columns: np.ndarray, weights: np.ndarray, length: int, like: Tensor, transposed: bool = False
    ) -> None:
        if transposed:
            columns, weights, length = *_transposed(columns, weights, length), len(columns)
        self._length, self._tables = length, (upload(weights, like), upload(columns, like))

    def __call__(self, x: Tensor, axis: int) -> Tensor:
        (rows, terms), inner = self._tables[0].shape, math.prod(x.shape[axis:][1:])
        out = x.new_empty((*x.shape[:axis], rows, *x.shape[axis:][1:]))
        programs = math.prod(x.shape[:axis]) * combine.chunks(rows * inner)
        combine(programs, x.contiguous(), out, *self._tables, self._length, rows, inner, terms)
        return out


def _transposed(columns: np.ndarray, weights: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Short rows are filled up with zero weights."""
    rows, terms = np.nonzero(weights)
    order = np.argsort(columns[rows, terms], kind="stable")
    rows, terms = rows[order], terms[order]
    targets = columns[rows, terms]
    slots = np.arange(len(targets)) - np.searchsorted(targets, targets)
    found = np.zeros((length, slots.max() + 1), np.int64), np.zeros((length, slots.max() + 1))
    found[0][targets, slots], found[1][targets, slots] = rows, weights[rows, terms]
    return found
