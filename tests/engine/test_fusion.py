"""Each fused kernel against the plain torch path."""

import subprocess
import sys
import textwrap

import numpy as np
import pytest
import torch

import recon
from recon.functions import L1, L21, Box, Huber, KullbackLeibler, SquaredL2
from recon.functions.asymmetric_quadratic import AsymmetricQuadratic
from recon.operators import Blur, Gradient, Mask, Wavelet
from tests.engine.examples import iterates


def noise(*shape, dtype=torch.float64, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def agree(problem, **options):
    (fused, quick), (plain, slow) = (iterates(problem, 8, fuse=fuse, **options) for fuse in (True, False))
    assert fused.fused and not plain.fused
    limit = 1e-10 if quick.dtype == np.float64 else 2e-4
    np.testing.assert_allclose(quick, slow, atol=limit)
    assert fused.primal_residual == pytest.approx(plain.primal_residual, rel=100 * limit, abs=limit / 100)
    # A loose tolerance asks for the certificate at once.
    fused, plain = (recon.solve(problem, tol=0.02, scale=1.0, max_iter=12, fuse=fuse) for fuse in (True, False))
    assert (fused.iterations, fused.certified) == (plain.iterations, plain.certified)
    assert fused.error == pytest.approx(plain.error, rel=1e3 * limit, abs=limit)


# Lengths take every radix, Bluestein's algorithm, and rows that end inside a vector or before the first.
SHAPES = [
    (16, 32),
    (45, 30),
    (7, 47),
    (1, 9),
    (20, 1),
    (5, 3),
    (2, 3, 17, 16),
    (6, 5, 8),
    (2, 7, 11, 13),
    (1, 4, 10),
    (3, 1, 9),
]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_denoising_at_every_size(shape, boundary, dtype):
    y, ndim = noise(*shape, dtype=dtype), 3 if shape in SHAPES[-4:] else 2
    u, gradient = recon.Variable(y), Gradient(ndim, boundary, (2.0, 1.0, 0.7)[-ndim:])
    agree(recon.Problem([recon.Term(SquaredL2(1.5), u - y), recon.Term(L21(0.1), gradient @ u)]))


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("blurred", [False, True])
@pytest.mark.parametrize("norm", ["l1", "huber", "colour", "colour huber", "per channel", "per image"])
def test_norms_of_the_gradient(norm, blurred, ndim):
    y, ones = noise(2, 3, *(4, 7, 19)[-ndim:]), (1,) * (ndim + 1)
    penalty = {
        "l1": L1(0.1),
        "huber": Huber(0.1, 0.05),
        "colour": L21(0.1, (1, -1)),
        "colour huber": Huber(0.1, 0.2, (1, -1)),
        "per channel": L21(torch.tensor([0.1, 0.0, 0.3]).view(3, *ones)),
        "per image": L21(torch.tensor([0.1, 0.2]).view(2, 1, *ones), (1, -1)),
    }[norm]
    u = recon.Variable(y)
    blur = Blur(noise(*(2, 3, 4)[-ndim:]) / 6, "valid")
    data = blur @ u - blur(y.flip(-1)) if blurred else u - y
    agree(recon.Problem([recon.Term(SquaredL2(), data), recon.Term(penalty, Gradient(ndim) @ u)], batched=True))


@pytest.mark.parametrize("kind", ["plain", "mask", "periodic", "valid", "reflect", "wavelet", "slices"])
@pytest.mark.parametrize("name", ["squared", "asymmetric", "asymmetric", "l1", "box", "poisson"])
def test_pointwise_penalties(name, kind):
    start = noise(3, 14, 22)
    u, symmetric = recon.Variable(start, Box(0.1, None)), torch.tensor([[0.25, 0.5, 0.25]]).expand(3, 3) / 3
    operator = {
        "plain": recon.operators.Identity(),
        "mask": Mask(noise(14, 22) > 0.5) if name in ("squared", "l1") else Mask(torch.ones(1)) @ Blur(noise(1, 1)),
        "periodic": Blur(noise(4, 3) / 6),
        "valid": Blur(noise(4, 3) / 6, "valid"),
        "reflect": Blur(symmetric, "reflect"),
        "wavelet": Wavelet("db2", (14, 22), 1),
        "slices": Blur(noise(2, 3) / 3),
    }[kind]
    if kind == "mask" and name in ("box", "poisson"):
        operator = recon.operators.Crop((14, 22), (slice(1, 9, 2), slice(3, 20)))
    y = noise(*operator(start).shape, seed=1)
    penalty = {
        "asymmetric": AsymmetricQuadratic(1.5, noise(*y.shape[1:], seed=2) > 0.5),
        "squared": SquaredL2(noise(*y.shape[1:], seed=2)),
        "l1": L1(0.3),
        "box": Box(-0.2, noise(*y.shape, seed=3)),
        "poisson": KullbackLeibler((y > 0.2) * y, 2.0, 0.7),
    }[name]
    gradient = Gradient(3 if kind == "slices" else 2)
    agree(recon.Problem([recon.Term(penalty, operator @ u - y / 2), recon.Term(L21(0.05), gradient @ u)]))


@pytest.mark.parametrize("shape", [(11, 24), (6, 7, 10), (1, 5, 12)], ids=str)
def test_reflected_least_squares(shape):
    y, taps = noise(*shape), torch.tensor([0.2, 0.6, 0.2], dtype=torch.float64)
    psf = taps[:, None] * taps if len(shape) == 2 else taps[:, None, None] * taps[:, None] * taps
    u = recon.Variable(y)
    agree(
        recon.Problem(
            [recon.Term(SquaredL2(), Blur(psf, "reflect") @ u - y), recon.Term(L1(0.02), Gradient(y.ndim) @ u)]
        )
    )


def test_inputs_are_left_alone():
    y = noise(20, 20)
    kept, u = y.clone(), recon.Variable(y, Box(0.2, 0.8))
    recon.solve(recon.Problem([recon.Term(SquaredL2(), u - y), recon.Term(L21(0.1), Gradient() @ u)]), max_iter=5)
    assert torch.equal(y, kept)


@pytest.mark.parametrize("pool", ["openmp", "python"])
def test_thread_pools_survive_threads_and_forks(pool):
    """Two threads give what one does: alone, under the thread executor, from two callers at once, and after a fork."""
    script = f"""
        import multiprocessing, torch, recon
        from concurrent.futures import ThreadPoolExecutor
        from recon.functions import L21, Box, SquaredL2
        from recon.operators import Gradient
        from recon.kernels import launch, openmp, sharing

        sharing._load.free = lambda: None
        if {pool == "python"}:
            openmp.team_functions, launch._SMALL_FOR_POOL = lambda: None, 0
        y = torch.rand(200, 190, generator=torch.Generator().manual_seed(0))

        def run(executor="serial"):
            u = recon.Variable(y, Box(0.2, 0.8))
            terms = [recon.Term(SquaredL2(), u - y), recon.Term(L21(0.1), Gradient() @ u)]
            return recon.solve(recon.Problem(terms), tol=0, max_iter=6, executor=executor)[u].numpy()

        torch.set_num_threads(1)
        expected = run()
        torch.set_num_threads(2)
        with ThreadPoolExecutor(2) as pool:
            found = [run(), run("threads"), *pool.map(run, ["serial", "threads"])]
        assert torch.get_num_threads() == 2
        with multiprocessing.get_context("fork").Pool(1) as pool:
            found.append(pool.apply_async(run).get(120))
        assert all(abs(result - expected).max() < 1e-5 for result in found)
    """
    done = subprocess.run([sys.executable, "-c", textwrap.dedent(script)], capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
