"""Tell a GPU that is full from one that is broken, without importing torch."""

import sys


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether a GPU's memory ran out. The engine wraps what a block raises, and cuFFT has an error of its own."""
    torch = sys.modules.get("torch")
    while error is not None and torch is not None:
        if isinstance(error, torch.OutOfMemoryError):
            return True
        if isinstance(error, RuntimeError) and any(sign in str(error) for sign in ("_ALLOC_FAILED", "out of memory")):
            return True
        error = error.__cause__
    return False
