"""The state of the cache decides how a result is reached, and not what it is."""

import itertools
import os
import subprocess
import sys

import numpy as np
import pytest
import torch

import recon
from recon.app import check
from recon.app.cli import main
from recon.engine.iterations.backend import Numba
from recon.functions import L21, Box, SquaredL2
from recon.functions.frame import AdaptiveFrame
from recon.kernels import fallback, launch
from recon.operators import Blur, Gradient

Y = torch.rand(26, 31, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def problem(kind):
    u, psf = recon.Variable(Y, Box(0.1, 0.9)), recon.psf.motion(5, 30)
    fit = u - Y if kind == "denoising" else Blur(psf, boundary="valid") @ u - Y[1:-1, 2:-2]
    prior = recon.Term(AdaptiveFrame(9 * Y), u) if kind == "frame" else recon.Term(L21(0.05), Gradient() @ u)
    return recon.Problem([recon.Term(SquaredL2(), fit), prior])


def run(kind, **options):
    return recon.solve(problem(kind), tol=0, **{"max_iter": 14, **options})


@pytest.mark.parametrize("kind", ["denoising", "deblurring", "frame"])
@pytest.mark.parametrize("switch", [1, 4, 5])
def test_a_run_may_switch_to_the_kernels(kind, switch, monkeypatch):
    expected, asked = run(kind, fuse=False), itertools.count()
    monkeypatch.setattr(Numba, "worth_fusing", lambda self, geometry, ahead=0: next(asked) >= switch)
    found = run(kind)
    assert found.fused and next(asked) == switch + 1
    torch.testing.assert_close(found.primal, expected.primal, rtol=0, atol=1e-10)


@pytest.mark.parametrize("kind", ["denoising", "deblurring", "frame"])
@pytest.mark.parametrize("fuse", [False, True])
def test_a_checkpoint_resumes_on_the_other_path(kind, fuse, tmp_path):
    run(kind, fuse=fuse, max_iter=6, checkpoint=tmp_path / "state")
    found = run(kind, fuse=not fuse, resume=tmp_path / "state")
    torch.testing.assert_close(found.primal, run(kind).primal, rtol=0, atol=1e-10)


def test_a_small_first_job_compiles_nothing(tmp_path):
    script = """
import numpy as np, psutil, recon
from numba.core import event
y = np.random.default_rng(0).random((96, 96), np.float32)
with event.install_recorder("numba:compile") as compiled:
    recon.denoise(y), recon.deblur(y, recon.psf.motion(5, 30), prior="frame+wavelet", max_iter=60)
assert not compiled.buffer and not psutil.Process().children()
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "RECON_COMPILE": ""}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("name", check._TESTS)
def test_a_kernel_that_does_not_compile_gives_way_to_plain_torch(name, monkeypatch, capsys):
    from tests.kernels.test_threads import all_kernels

    def refuse(signature):
        raise RuntimeError("no such intrinsic")

    for kernel in all_kernels():
        monkeypatch.setattr(kernel, "_entry", lambda *arguments, kernel=kernel: kernel._compile(None))
        monkeypatch.setattr(kernel, "_numba_compile", refuse)
    monkeypatch.setattr(fallback, "reason", "")
    y, job = Y.repeat(3, 2), check._TESTS[name]
    with pytest.warns(UserWarning, match="could not compile .*no such intrinsic.*plain torch") as warned:
        first, second = job(y, True), job(y, True)
    assert len(warned) == 1
    assert torch.equal(first, job(y, False)) and torch.equal(second, first)
    assert main(["check"]) == 1 and "no such intrinsic" in capsys.readouterr().out


def test_recon_works_where_numba_cannot_be_imported():
    script = """
import sys, numpy as np, recon
sys.modules["numba"] = None
y = np.random.default_rng(0).random((32, 32))
assert all(np.isfinite(recon.denoise(y, prior=prior).image).all() for prior in ("tv", "frame"))
"""
    done = subprocess.run([sys.executable, "-W", "always", "-c", script], capture_output=True, text=True)
    assert done.returncode == 0 and done.stderr.count("Warning: numba could not be loaded") == 1, done.stderr


def test_check_leaves_no_kernel_to_compile(monkeypatch, capsys):
    from tests.kernels.test_threads import TASKS, all_kernels

    used, call = set(), launch.Kernel.__call__

    def spy(kernel, count, values, *arguments):
        used.add((kernel, kernel._entry.typeof_pyval(arguments)))
        call(kernel, count, values, *arguments)

    monkeypatch.setattr(launch.Kernel, "__call__", spy)
    assert main(["check"]) == 0
    assert capsys.readouterr().out.count("\nok ") >= 4
    compiled = set(used)
    assert {kernel for kernel, _ in compiled} == set(all_kernels())
    for task, dtype in itertools.product(TASKS, (np.float32, np.float64)):
        task(np.random.default_rng(0).random((150, 128)).astype(dtype), max_iter=2)
    assert used == compiled


def test_check_fails_on_a_wrong_kernel(monkeypatch, capsys):
    monkeypatch.setattr(check, "_TESTS", {"frame": check._frame})
    monkeypatch.setattr("recon.kernels.frame.subtract_lost", lambda *arguments: None)
    assert main(["check"]) == 1
    assert "FAILED" in capsys.readouterr().out
