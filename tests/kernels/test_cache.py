"""When a kernel is compiled, and when it is loaded from the cache."""

import importlib
import sys

import numba
import numpy as np
import pytest
import torch

from recon.kernels import cache
from recon.kernels.compilation import Kernels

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
from recon.kernels.launch import kernel
from toy_kernels.helper import scaled

@kernel(seconds=1.0)
def toy(begin, end, x):
    for j in range(begin, end):
        x[j] = scaled(x[j])
""",
    "unrelated": "VALUE = 2\n",
}


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Gives a toy kernel as a new process would have it."""
    (tmp_path / "toy_kernels").mkdir()
    for name, source in FILES.items():
        (tmp_path / "toy_kernels" / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # Python's own cache misses two edits in a second
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", None)
    monkeypatch.setattr(cache, "folders", lambda: [tmp_path / "cache"])
    monkeypatch.delenv("RECON_COMPILE")

    def forget():
        cache._digest.cache_clear()
        for name in [name for name in sys.modules if name.startswith("toy_kernels")]:
            del sys.modules[name]

    yield lambda: forget() or importlib.import_module("toy_kernels.kernel").toy
    forget()


def run(kernel):
    """The kernel's result, and whether it came from the cache."""
    x = np.ones(1)
    kernel(1, 1, x)
    return x[0], bool(kernel._entry.stats.cache_hits)


def test_an_edit_to_a_helper_compiles_the_kernel_again(load, tmp_path, monkeypatch):
    def edit(name, old, new):
        path = tmp_path / "toy_kernels" / f"{name}.py"
        path.write_text(path.read_text().replace(old, new))

    assert run(load()) == (2, False)
    edit("unrelated", "2", "3")
    assert run(load()) == (2, True)
    edit("constant", "2", "3")
    assert run(load()) == (3, False)
    edit("helper", "*", "+")
    assert run(load()) == (4, False)
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    assert run(load()) == (4, False)


def test_folders_that_cannot_be_written_and_damaged_files(load, tmp_path, monkeypatch):
    assert run(load()) == (2, False)
    with monkeypatch.context() as patch:
        patch.setattr(cache.os, "access", lambda path, mode: False)  # permissions do not bind root
        assert cache.writable_folder() is None
        assert run(load()) == (2, True)
    (file,) = (tmp_path / "cache").iterdir()
    file.write_bytes(file.read_bytes()[:-9])
    assert run(load()) == (2, False)

    monkeypatch.setattr(cache, "folders", lambda: [file / "under a file"])
    assert run(load()) == (2, False)


def test_only_the_work_of_this_process_counts_toward_compiling(load, tmp_path):
    load()
    assert Kernels("toy_kernels.kernel").worthwhile(torch.float64, 0.1, ahead=1.0)  # a large job does not wait
    kernels = Kernels("toy_kernels.kernel")
    assert [kernels.worthwhile(torch.float64, 0.4) for _ in range(3)] == [False, False, True]
    assert not kernels.worthwhile(torch.float32, 0.4)
    assert not any(Kernels("toy_kernels.kernel").worthwhile(torch.float64, 0.4) for _ in range(5))
    assert not (tmp_path / "cache").exists()


def test_a_compiled_kernel_serves_the_smallest_job(load):
    run(load())
    assert Kernels("toy_kernels.kernel").worthwhile(torch.float64, 1e-6)
    assert not Kernels("toy_kernels.kernel").worthwhile(torch.float32, 1e-6)
