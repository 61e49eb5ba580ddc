"""A compiled kernel is loaded from the cache only while its helpers are as they were."""

import importlib
import sys

import numba
import numpy as np
import pytest
import torch

from recon.kernels import cache

FILES = {
    "constant": "FACTOR = 2\n",
    "helper": """
from recon.kernels.launch import inner
from toy_kernels import (
    constant,
)

@inner
def scaled(x):
    return constant.FACTOR * x
""",
    "kernel": """
from numba import prange
from recon.kernels.launch import {kind}
from toy_kernels.helper import scaled

@{kind}
def kernel(x):
    for j in prange(len(x)):
        x[j] = scaled(x[j])
""",
    "unrelated": "VALUE = 2\n",
}


@pytest.mark.parametrize("kind", ["serial", "parallel"])
def test_an_edit_to_a_helper_compiles_the_kernel_again(kind, tmp_path, monkeypatch):
    folder = tmp_path / "toy_kernels"
    folder.mkdir()
    for name, source in FILES.items():
        (folder / f"{name}.py").write_text(source.format(kind=kind))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # Python's own cache misses two edits in a second
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", None)

    def run():
        """As a new process would: the kernel's result, and whether it came from the cache."""
        cache._digest.cache_clear()
        threads = torch.get_num_threads()
        try:
            kernel, x = importlib.import_module("toy_kernels.kernel").kernel, np.ones(1)
            kernel(x)
        finally:
            torch.set_num_threads(threads)  # numba sets OpenMP's thread count when its pool starts
            for name in [name for name in sys.modules if name.startswith("toy_kernels")]:
                del sys.modules[name]
        return x[0], bool(kernel.stats.cache_hits)

    def edit(name, old, new):
        path = folder / f"{name}.py"
        path.write_text(path.read_text().replace(old, new))

    assert run() == (2, False)
    edit("unrelated", "2", "3")
    assert run() == (2, True)
    edit("constant", "2", "3")
    assert run() == (3, False)
    if kind == "serial":  # the rule is the same, and parallel kernels compile slowly
        edit("helper", "*", "+")
        assert run() == (4, False)
        monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
        assert run() == (4, False)
