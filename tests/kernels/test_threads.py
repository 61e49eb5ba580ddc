"""Every kernel runs on two threads, with the result of one. The rest of the suite runs on one thread."""

import importlib
import pkgutil
from functools import partial

import numba
import numpy as np
import pytest
import torch

import recon
import recon.kernels

PSF = recon.psf.motion(7, 30)
TASKS = [
    recon.denoise,
    lambda y, **options: recon.denoise(y.reshape(10, 30, 64), axes="ZYX", **options),
    lambda y, **options: recon.deblur(y, PSF, **options),
    lambda y, **options: recon.deblur(y, PSF, prior="tv+wavelet", noise="poisson", **options),
    lambda y, **options: recon.denoise(y, prior="undecimated", **options),
]


def parallel_kernels():
    modules = [
        importlib.import_module(found.name) for found in pkgutil.iter_modules(recon.kernels.__path__, "recon.kernels.")
    ]
    values = [value for module in modules for value in vars(module).values()]
    return [value for value in values if getattr(value, "targetoptions", {}).get("parallel")]


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="needs two cores")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_two_threads_agree_with_one(dtype, monkeypatch):
    kernels, called, threads = parallel_kernels(), set(), torch.get_num_threads()
    assert kernels

    def spy(kernel, *arguments):
        called.add(kernel)
        kernel(*arguments)

    for kernel in kernels:
        monkeypatch.setattr(importlib.import_module(kernel.__module__), kernel.__name__, partial(spy, kernel))
    y = np.random.default_rng(0).random((150, 128)).astype(dtype)
    try:
        for task in TASKS:
            torch.set_num_threads(1)
            one = task(y, max_iter=60).image
            torch.set_num_threads(2)
            np.testing.assert_allclose(task(y, max_iter=60).image, one, atol=1e-4)
    finally:
        torch.set_num_threads(threads)
    assert called == set(kernels)
