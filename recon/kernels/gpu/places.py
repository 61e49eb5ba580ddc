"""Which entries a program works on."""

from typing import Any

import triton
import triton.language as tl


@triton.jit
def chunk(length: tl.tensor, BLOCK: tl.constexpr) -> Any:
    """For arrays in rows of ``length``: this program's row, in 64 bits, its places in that, and which of them exist."""
    chunks = (length + BLOCK - 1) // BLOCK
    at = tl.program_id(0) % chunks * BLOCK + tl.arange(0, BLOCK)
    return (tl.program_id(0) // chunks).to(tl.int64), at, at < length
