"""``recon check``: describe the installation, compile every kernel, and compare each with plain torch."""

import platform
import time
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import Any

import numpy as np
import torch
from torch import Tensor

import recon
from recon.app import check_gpu
from recon.functions import L1, L21, Box, SquaredL2
from recon.functions.frame import AdaptiveFrame
from recon.functions.group_filter import GroupFilter
from recon.functions.groups import Groups
from recon.kernels import fallback, openmp
from recon.kernels.compilation import compiling
from recon.operators import Blur, Gradient, Radon, Wavelet

_PACKAGES = ("torch", "numba", "numpy", "scipy", "scikit-image")
_LIMITS = {torch.float32: 1e-4, torch.float64: 1e-10}  # on the largest difference, for values in [0, 1]


def _deblurring(y: Tensor, fuse: bool) -> Tensor:
    """A few iterations with each kind of term that has a kernel."""
    u = recon.Variable(y, Box(0.1, 0.9))
    terms = [
        recon.Term(SquaredL2(), Blur(recon.psf.motion(5, 30), boundary="periodic") @ u - y),
        recon.Term(SquaredL2(), Blur(np.full((3, 3), 1 / 9), boundary="valid") @ u - y[1:-1, 1:-1]),
        recon.Term(L21(0.02), Gradient() @ u),
        recon.Term(L1(0.01), Wavelet(levels=2) @ u),
    ]
    return recon.solve(recon.Problem(terms), tol=0, max_iter=5, fuse=fuse)[u]


def _tomography(y: Tensor, fuse: bool) -> Tensor:
    u, radon = recon.Variable(y[:32, :32]), Radon((32, 32), 8)
    terms = [recon.Term(SquaredL2(), radon @ u - radon(y[32:64, :32])), recon.Term(L21(0.5), Gradient() @ u)]
    return recon.solve(recon.Problem(terms), tol=0, max_iter=5, fuse=fuse)[u]


def _frame(y: Tensor, fuse: bool) -> Tensor:
    return AdaptiveFrame(4 * y, fuse=fuse).resolvent(y, 1.0)


def _groups(y: Tensor, fuse: bool) -> Tensor:
    """The kernel finds the groups for both paths, since rounding may break a tie either way."""
    small = y[:32, :32]
    with compiling():
        groups = Groups(small, 64, 0.0)
    groups.fuse = fuse
    return GroupFilter(groups, small[None], small.new_full((1, 1), 0.1)).lost(small[None])


_TESTS: dict[str, Callable[[Tensor, bool], Tensor]] = {
    "TV and wavelets": _deblurring,
    "any operator": _tomography,
    "frame": _frame,
    "non-local": _groups,
}


def _facts() -> Iterator[tuple[str, Any]]:
    yield "recon", recon.__version__
    yield "Python", f"{platform.python_version()} on {platform.system()} {platform.machine()}"
    for package in _PACKAGES:
        yield package, metadata.version(package)
    yield "triton", next((found.version for found in metadata.distributions(name="triton")), "none")
    pool = "torch's OpenMP" if openmp.team_functions() else "Python's"
    yield "cpu", f"{torch.backends.cpu.get_cpu_capability()}; threads: {torch.get_num_threads()}, {pool}"
    for device in _gpus():
        yield device, check_gpu.describe(device)
    if not _gpus():
        yield "cuda", "none"
    try:
        from recon.kernels import cache
    except Exception as error:
        fallback.give_up("numba could not be loaded", error)
        return
    folder, tried = cache.writable_folder(), ", ".join(map(str, cache.folders()))
    yield "cache", folder or f"cannot write to {tried}: set NUMBA_CACHE_DIR to keep what is compiled"


def _gpus() -> list[str]:
    return [f"cuda:{index}" for index in range(torch.cuda.device_count() if torch.cuda.is_available() else 0)]


def check() -> int:
    """Returns the exit status."""
    for name, fact in _facts():
        print(f"{name:<13} {fact}", flush=True)
    picture, passed = torch.from_numpy(np.random.default_rng(0).random((144, 128))), True
    for dtype, limit in _LIMITS.items():
        y = picture.to(dtype)
        for name, test in _TESTS.items():
            expected = test(y, False)
            for device in ("cpu", *_gpus() * (test is not _groups)):  # a GPU has no kernel for that one
                began = time.perf_counter()
                with compiling():
                    difference = float((test(y.to(device), True).cpu() - expected).abs().max())
                if fallback.reason:
                    print(f"{'FAILED':<13} {fallback.reason}", flush=True)
                    return 1
                outcome = "ok" if difference <= limit else "FAILED"
                passed &= outcome == "ok"
                what = f"{name}, {str(dtype).removeprefix('torch.')}, {device}"
                seconds = time.perf_counter() - began
                print(f"{outcome:<13} {what}: {difference:.0e} from plain torch, {seconds:.1f} s", flush=True)
    for device in _gpus():
        for outcome, what in check_gpu.examine(device):
            passed &= outcome != "FAILED"
            print(f"{outcome:<13} {what}", flush=True)
    return 0 if passed else 1
