"""Kernels on two threads, on a busy machine and after a fork. The rest of the suite runs on one thread."""

import importlib
import pkgutil
import subprocess
import sys
import threading
import types

import numpy as np
import pytest
import torch

import recon
import recon.kernels
from recon.functions.group_filter import GroupFilter
from recon.functions.groups import Groups
from recon.kernels import launch, openmp, sharing
from recon.operators import Blur


def grouped(image):
    return GroupFilter(Groups(image, 64, 0.0), image[None] / 255, image.new_full((1, 1), 0.1)).lost(image[None] / 255)


PSF = recon.psf.motion(7, 30)
TASKS = [
    recon.denoise,
    lambda y, **options: recon.denoise(y.reshape(10, 30, 64), axes="ZYX", **options),
    lambda y, **options: recon.deblur(y, PSF, **options),
    lambda y, **options: recon.deblur(y, PSF, prior="tv+wavelet", noise="poisson", **options),
    lambda y, **options: recon.denoise(y, prior="undecimated", **options),
    lambda y, **options: recon.restore(y, Blur(PSF, "zero"), y.shape, prior="tv", weight=0.05, max_iter=4),
    # Whole numbers and no pilot, so that no rounding can change which patches are most alike.
    lambda y, **options: types.SimpleNamespace(image=grouped(torch.tensor(y[:96, :96] * 255).round()).numpy()),
]


@pytest.fixture
def two_threads(monkeypatch):
    """Gives a list, whose last entry says how many of four cores other processes take."""
    before, others, state = torch.get_num_threads(), [0], [0.0, 0.0]

    def read():
        state[:] = state[0] + 1, state[1] + 1 + others[-1]
        return sharing._Reading(state[0] - 1e12, state[1], state[0], 4)  # always long ago

    monkeypatch.setattr(sharing, "_read", read)
    monkeypatch.setattr(sharing, "_load", sharing._Load())
    torch.set_num_threads(2)
    yield others
    torch.set_num_threads(before)


def all_kernels():
    modules = [
        importlib.import_module(found.name) for found in pkgutil.iter_modules(recon.kernels.__path__, "recon.kernels.")
    ]
    return [value for module in modules for value in vars(module).values() if isinstance(value, launch.Kernel)]


@pytest.mark.parametrize(("dtype", "pool"), [(np.float32, "openmp"), (np.float64, "openmp"), (np.float32, "python")])
def test_two_threads_agree_with_one(dtype, pool, two_threads, monkeypatch):
    if pool == "python":
        monkeypatch.setattr(openmp, "team_functions", lambda: None)
    kernels, shared = all_kernels(), set()
    assert kernels

    class Spy:
        def __init__(self, kernel):
            self.kernel, self.entry, self.overloads = kernel, kernel._entry, kernel._entry.overloads

        def __call__(self, team, begin, *arguments):
            if team[0] == 2 or begin:
                shared.add(self.kernel)
            return self.entry(team, begin, *arguments)

    for kernel in kernels:
        monkeypatch.setattr(kernel, "_entry", Spy(kernel))
    monkeypatch.setattr(launch, "_SMALL_FOR_POOL", 0)
    y = np.random.default_rng(0).random((150, 128)).astype(dtype)
    for task in TASKS:
        torch.set_num_threads(1)
        one = task(y, max_iter=60).image
        torch.set_num_threads(2)
        np.testing.assert_allclose(task(y, max_iter=60).image, one, atol=1e-4)
    assert shared == set(kernels)


def test_a_solve_yields_to_other_processes_and_leaves_the_settings(two_threads):
    seen, elsewhere, course = [], [], iter([2.1, 3, 3.9, 0.2, 3, 3])

    def callback(progress):
        seen.append(torch.get_num_threads())
        thread = threading.Thread(target=lambda: elsewhere.append(torch.get_num_threads()))
        thread.start()
        thread.join()
        two_threads.append(next(course))

    recon.denoise(np.random.default_rng(0).random((20, 20)), prior="tv", tol=1e-9, max_iter=6, callback=callback)
    assert seen == [2, 2, 1, 1, 2, 1]
    assert torch.get_num_threads() == 2
    assert elsewhere == [2] * 6 or openmp.function("omp_set_num_threads") is None


def test_a_fork_after_only_the_import_does_not_hang():
    script = """
import multiprocessing, recon, torch
torch.set_num_threads(2)
def work():
    return float(torch.ones(1 << 20).mul(2).sum())
work()
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(work).get(60) == 1 << 21
assert torch.get_num_threads() == 2
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
