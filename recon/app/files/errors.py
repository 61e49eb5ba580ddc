"""Errors as the command line shows them."""

from recon.kernels.memory import is_out_of_memory

# What bad input or the machine can cause. Anything else is a bug, and keeps its traceback.
EXPECTED = (ValueError, TypeError, OSError, ImportError, MemoryError, FloatingPointError)


def one_line(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "out of memory; restore the image in pieces with --tile, or lower --memory"
    if is_out_of_memory(error):
        return "the GPU is out of memory; restore the image in smaller pieces with --tile, or use --device cpu"
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{error.filename}: {error.strerror}"
    if type(error).__name__ == "KilledWorker":
        return "it killed every worker that tried it, most likely for want of memory; lower --memory or --tile"
    text = " ".join(line.strip() for line in str(error).splitlines())
    return text if text and isinstance(error, EXPECTED) else f"{type(error).__name__}: {text}"
