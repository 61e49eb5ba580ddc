"""Which kernels a run takes."""

from torch import Tensor

from recon.engine.iterations.backend import Backend, Numba
from recon.engine.primitives.batch import Batch
from recon.kernels.gpu.trust import MOST_VALUES, Comparisons, trusted


def choose_backend(batch: Batch, fuse: bool) -> Backend:
    if fuse and batch.like.is_cpu:
        return Numba(batch)
    if fuse and batch.count(batch.like.shape) <= MOST_VALUES and trusted(batch.like, trial):
        from recon.engine.iterations.gpu.backend import Triton

        return Triton(batch)
    return Backend(batch)


def trial(like: Tensor) -> Comparisons:
    """The import is part of the trial, since a Triton that is installed may still fail to load."""
    from recon.engine.iterations.gpu.trials import comparisons

    return comparisons(like)
