"""Triton's kernels against plain torch on the CPU: in the interpreter and, with ``pytest -m cuda``, on a GPU."""

import os
import re
import subprocess
import sys
import warnings
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_map_only

import recon
from recon.app import check_gpu
from recon.engine import ResolventError
from recon.functions import L1, L21, Box, Huber, KullbackLeibler, SquaredL2
from recon.functions.asymmetric_quadratic import AsymmetricQuadratic
from recon.functions.coarsening import coarsened
from recon.functions.decorrelated import Decorrelated
from recon.functions.frame import AdaptiveFrame
from recon.kernels.gpu import trust
from recon.operators import Blur, Gradient, Mask, Matrix
from tests.app.files.scenes import noisy, photograph
from tests.engine.executors import counts
from tests.engine.executors.simulated_cuda import simulate
from tests.engine.executors.test_streams import hardware, no_gpu

pytest.importorskip("triton")
interprets = pytest.mark.skipif(torch.cuda.is_available(), reason="with a GPU, Triton compiles and does not interpret")
interpreter = partial(simulate, kernels=True)
F32, F64 = torch.float32, torch.float64


@contextmanager
def real():
    with hardware() as gpu:
        gpu.launches = None
        yield gpu


@pytest.fixture(
    params=[pytest.param(interpreter, marks=interprets), pytest.param(real, marks=[pytest.mark.cuda, no_gpu])],
    ids=["interpreter", "cuda"],
)
def device(request):
    yield request.param
    assert not trust._failed, "the kernels failed their trial, so plain torch ran instead"


def launched(gpu, *names):
    return gpu.launches is None or set(names) <= {name for name, _, _ in gpu.launches}


def draws(dtype, where):
    generator = np.random.default_rng(0)
    return lambda *shape: torch.from_numpy(generator.random(shape)).to(where, dtype)


def agree(device, build, dtype, *kernels, **options):
    """``build`` makes a problem from a source of random tensors."""
    options = {"tol": 0, "max_iter": 4} | options
    expected = recon.solve(build(draws(dtype, "cpu")), fuse=False, **options)
    with device() as gpu:
        recon.solve(recon.Problem([recon.Term(L1(), recon.Variable(draws(dtype, "cuda")(2)))]), max_iter=1)
        if gpu.launches:
            gpu.launches.clear()  # of the trial
        solution = recon.solve(build(draws(dtype, "cuda")), executor="streams", **options)
        found = [part.cpu() for part in (*solution.primal, *solution.duals)]
    assert gpu.races == [] and launched(gpu, *kernels) and solution.fused
    limit = 1e-10 if dtype == F64 else 2e-4
    torch.testing.assert_close(found, [*expected.primal, *expected.duals], rtol=0, atol=limit)
    assert (solution.iterations, solution.certified) == (expected.iterations, expected.certified)
    for figure in ("error", "primal_residual"):
        assert getattr(solution, figure) == pytest.approx(getattr(expected, figure), rel=1e3 * limit, abs=limit)
    return solution


@pytest.mark.parametrize(
    ("shape", "ndim", "boundary", "norm", "dtype"),
    [
        ((19, 29), 2, "neumann", L21(0.1), F32),
        ((1, 9), 2, "neumann", L1(0.1), F64),
        ((6, 1), 2, "periodic", L21(0.1), F64),
        ((3, 6, 8), 2, "periodic", L21(0.1, dim=(0, -1)), F64),
        ((4, 6, 5), 3, "neumann", Huber(0.1, 0.05), F64),
        ((2, 3, 5, 4), 3, "periodic", L1(0.1), F32),
    ],
    ids=str,
)
def test_denoising_and_its_certificate(device, shape, ndim, boundary, norm, dtype):
    def build(draw):
        u, gradient = recon.Variable(y := draw(*shape)), Gradient(ndim, boundary, (2.0, 1.0, 0.7)[-ndim:])
        return recon.Problem([recon.Term(SquaredL2(1.5), u - y), recon.Term(norm, gradient @ u)])

    assert agree(device, build, dtype, "shrink", "adjoint", "movement", tol=0.03, scale=1.0, max_iter=14).certified


PENALTIES = {
    "square": lambda draw, shape: SquaredL2(1 + draw(*shape)),
    "absolute": lambda draw, shape: L1(0.3),
    "box": lambda draw, shape: Box(-0.1, 0.2 * draw(*shape)),
    "Poisson": lambda draw, shape: KullbackLeibler(draw(*shape).round()),
    "asymmetric": lambda draw, shape: AsymmetricQuadratic(2.0, draw(*shape).round()),
}


@pytest.mark.parametrize("penalty", PENALTIES)
def test_pointwise_terms_behind_a_blur_with_unknown_borders(device, penalty):
    """The scene of 11×13 grows, so the gradient is masked too."""

    def build(draw):
        u = recon.Variable(draw(2, 11, 13))
        residual = Blur(np.arange(1.0, 7).reshape(2, 3) / 21, boundary="valid") @ u - 0.3 * draw(2, 10, 11)
        terms = [recon.Term(PENALTIES[penalty](draw, (2, 10, 11)), residual), recon.Term(L21(0.02), Gradient() @ u)]
        return recon.Problem(terms)

    agree(device, build, F32 if penalty == "absolute" else F64, "update", "fourier", "shrink")


def test_a_batch_of_volumes_with_two_blurs_a_mask_and_changing_steps(device):
    def build(draw):
        u, each = recon.Variable(draw(2, 3, 5, 6), Box(0.2, 0.8)), 0.1 + draw(2, 1, 1, 1)
        blurs = [Blur(np.arange(1.0, 9).reshape(2, 2, 2) ** k / 36**k, boundary="periodic") for k in (1, 2)]
        terms = [recon.Term(L1(each), blur @ u - draw(2, 3, 5, 6)) for blur in blurs]
        terms.append(recon.Term(SquaredL2(), Mask(draw(2, 3, 5, 6) > 0.4) @ u - draw(2, 3, 5, 6)))
        return recon.Problem([*terms, recon.Term(L21(each[..., None] / 9), Gradient(3, "periodic") @ u)], batched=True)

    agree(device, build, F64, "update", "fourier", "shrink", max_iter=7, relaxation=lambda n: 1.7 - 0.1 * n)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(("geometry", "kernels"), [("scalar", ["separation"]), ("probed", ["products", "advance"])])
def test_the_general_projections(device, geometry, kernels, batched):
    def build(draw):
        u = recon.Variable(draw(2, 23, 25))
        terms = [recon.Term(L1(), Matrix(draw(21, 25) / 9) @ u - draw(2, 23, 21)), recon.Term(L21(0.1), Gradient() @ u)]
        return recon.Problem(terms, batched=batched)

    agree(device, build, F64, *kernels, geometry=geometry)


def test_a_nan_names_its_block(device):
    with device(), pytest.raises(ResolventError, match="term 0 .* returned NaN"):
        u, y = recon.Variable(draws(F32, "cuda")(5, 6)), draws(F32, "cuda")(5, 6)
        problem = recon.Problem([recon.Term(L1(), u - y), recon.Term(L21(), Gradient() @ u)])
        problem.terms[0].offset[2, 3:4].fill_(torch.nan)
        recon.solve(problem, max_iter=3)


@pytest.mark.parametrize(
    ("shape", "ndim", "options", "dtype"),
    [
        ((1, 1, 1, 1), 2, "", F64),
        ((1, 1, 13, 30), 2, "", F32),
        ((2, 3, 3, 2), 2, "bands variance colour", F64),
        ((1, 2, 9, 17), 2, "coarse colour", F64),
        ((1, 2, 3, 2, 5), 3, "bands variance colour", F64),
    ],
    ids=str,
)
def test_the_frame_filter(device, shape, ndim, options, dtype, monkeypatch):
    from recon.kernels.gpu import frame

    monkeypatch.setattr(frame, "_ROWS", 7)

    def filtered(draw, fuse):
        guide, given = 5 * draw(*shape), {}
        if "bands" in options:
            given = {
                "bands": 0.1 + draw(*shape[:2], *(4, 8, 8)[-ndim:]),
                "variance": 0.1 + draw(shape[0], 1, *shape[2:]),
            }
        if "coarse" in options:
            given["coarse"] = AdaptiveFrame(coarsened(guide), bands=0.1 + draw(*shape[:2], 8, 8))
        penalty = AdaptiveFrame(guide, ndim=ndim, fuse=fuse, **given)
        return (Decorrelated(penalty) if "colour" in options else penalty).resolvent(draw(*shape), 1.0).cpu()

    with device() as gpu, monkeypatch.context() as patch:
        if ndim == 3:
            patch.setattr(frame.strips, "block", 128)  # it has 48 layers
        found = filtered(draws(dtype, "cuda"), True)
    assert launched(gpu, "strips")
    torch.testing.assert_close(
        found, filtered(draws(dtype, "cpu"), False), rtol=0, atol=1e-12 if dtype == F64 else 2e-6
    )


@pytest.mark.parametrize(
    "task", [recon.denoise, partial(recon.deblur, psf=np.array([[0.2, 0.5, 0.3]]))], ids=["denoise", "deblur"]
)
def test_a_default_call_runs_whole(device, task):
    y = noisy(photograph(12, 16), 0.03)
    expected = task(y, solver={"fuse": False})
    with device() as gpu:
        found = task(y, device="cuda", solver={"executor": "streams"})
    kernels = ("strips",) if found.prior == "learned" else ("strips", "shrink")  # a network is the pilot, or else TV
    assert gpu.races == [] and launched(gpu, *kernels) and found.iterations == expected.iterations
    assert gpu.launches is None or any(stream for name, stream, _ in gpu.launches if name == kernels[-1])
    np.testing.assert_allclose(found.image, expected.image, atol=2e-5)


@pytest.mark.parametrize("first", ["cpu", "cuda"])
def test_a_checkpoint_moves_between_the_back_ends(device, first, tmp_path, monkeypatch):
    def moved(stored, where):
        return tree_map_only(torch.Tensor, lambda tensor: tensor.to(where or "cpu"), stored)

    save, load = torch.save, torch.load  # which know nothing of the simulated device
    monkeypatch.setattr(torch, "save", lambda stored, file: save(moved(stored, "cpu"), file))
    monkeypatch.setattr(torch, "load", lambda file, map_location, **rest: moved(load(file, **rest), map_location))

    def run(where, **options):
        y = draws(F64, where)(7, 9)
        u = recon.Variable(y)
        problem = recon.Problem([recon.Term(L1(), u - y), recon.Term(L21(0.4), Gradient() @ u)])
        return recon.solve(problem, tol=0, fuse=where == "cuda", **options)[u].cpu()

    with device():
        run(first, max_iter=3, checkpoint=tmp_path / "state")
        found = run({"cpu": "cuda", "cuda": "cpu"}[first], max_iter=5, resume=tmp_path / "state")
    torch.testing.assert_close(found, run("cpu", max_iter=5), rtol=0, atol=1e-10)


@interprets
@pytest.mark.parametrize(("fault", "name"), [("uncompiled", "adjoint"), ("wrong", "strips")])
def test_a_faulty_kernel_falls_back_with_one_warning(fault, name, monkeypatch):
    from recon.kernels.gpu.launch import Kernel

    monkeypatch.setattr(
        trust, "_passed", {key for key in trust._passed if (name == "strips") != ("frame" in key[2].__module__)}
    )
    monkeypatch.setattr(trust, "_failed", set())
    y = noisy(photograph(9, 10))

    def faulty(kernel, programs, arguments):
        if kernel.name == name and fault == "uncompiled":
            raise RuntimeError("Failed to find C compiler")
        if kernel.name == name:
            arguments[kernel.parameters.index("out")].fill_(0.5)
        else:
            gpu.interpret(kernel, programs, arguments)

    with (
        interpreter() as gpu,
        mock.patch.object(Kernel, "launch", faulty),
        warnings.catch_warnings(record=True) as said,
    ):
        warnings.simplefilter("always")
        found = [recon.denoise(y, sigma=0.05, device="cuda").image for _ in range(2)]
    (warning,) = said
    assert re.search("C compiler" if fault == "uncompiled" else "frame kernel is wrong", str(warning.message))
    np.testing.assert_allclose(found, [recon.denoise(y, sigma=0.05, solver={"fuse": False}).image] * 2, atol=2e-5)


@interprets
@pytest.mark.parametrize(("case", "most"), list(zip(counts.CASES, [(20, 200)] * 2 + [(30, 400)] * 2, strict=True)))
def test_launches_and_bytes_of_an_iteration(case, most):
    launches, moved = counts.iteration(case, side=32)
    assert ("strips" if "Frame" in case else "shrink") in launches
    assert len(launches) <= most[0] and moved <= most[1] and any("fft" in name for name in launches)


def test_the_report_of_recon_check(device, monkeypatch):
    monkeypatch.setattr(check_gpu, "_SIDE", 12)
    monkeypatch.setattr(recon, "deblur", partial(recon.deblur, prior="tv", max_iter=2))
    monkeypatch.delenv("RECON_COMPILE", raising=False)
    with device():
        lines = list(check_gpu.examine("cuda:0"))
    assert [outcome for outcome, _ in lines] == ["ok"] * 14 + ["time"] * 2, lines


def _compiling(*words):
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    return subprocess.check_output([sys.executable, *words], cwd=Path(__file__).parents[3], env=environment, text=True)


def test_every_kernel_compiles_and_float32_spills_nothing():
    table = _compiling("-m", "experiments.gpu_kernels")
    rows = [re.findall(r"(\d+) / (\d+)", line) for line in table.splitlines() if line.startswith("| `")]
    assert len(rows) == 12 and all(len(row) == 4 and row[0][1] == row[1][1] == "0" for row in rows), table


def test_the_compiler_carries_the_frame_kernels_rows_through_its_loop():
    """The interpreter would not notice if it did not: it runs the loop in Python."""
    script = """if True:
        from experiments.gpu_kernels import compiled
        from recon.kernels.gpu.frame import strips
        print(compiled(strips, "float32", 80).asm["ttir"])
    """
    assert re.findall(r":(\d+) = scf.for", _compiling("-c", script)) == ["28"]
