"""The engine against the paper's algorithm boxes, iterate by iterate."""

import numpy as np
import pytest
import scipy.linalg
import torch

import recon
from recon.engine import Record
from recon.functions import L1, L21, Box, LinearMonotone, SquaredL2
from recon.operators import Blur, Gradient, Matrix
from tests.engine import literal
from tests.engine.examples import coupled, dense, iterates, picture


def gamma(i, n):
    return 0.5 + 0.3 * i + 0.2 * (n % 3)


def mu(k, n):
    return 1.5 - 0.4 * k + 0.1 * (n % 2)


def literal_coupled(data, script, relaxation, haugazeau):
    A = [lambda x, s: x.clip(-0.5, 0.5), lambda x, s: literal.soft(x, 0.1 * s)]
    B = [
        lambda x, s: x / (1 + 2 * s),
        lambda x, s: literal.soft(x, 0.2 * s),
        lambda x, s: literal.shrink(x, 0.3 * s, 2),
    ]
    x0, v0 = [np.zeros(4), np.zeros(3)], [np.zeros_like(offset) for offset in data.offsets]
    return literal.run(A, B, data.matrices, data.linear, data.offsets, x0, v0, script, gamma, mu, relaxation, haugazeau)


def steps():
    return {
        "primal_step": {i: lambda n, i=i: gamma(i, n) for i in range(2)},
        "dual_step": {2 + k: lambda n, k=k: mu(k, n) for k in range(3)},
    }


@pytest.mark.parametrize("executor", ["serial", "threads"])
@pytest.mark.parametrize("method", ["fejer", "haugazeau"])
@pytest.mark.parametrize("seed", range(3))
def test_scripted_blocks_and_lags(seed, method, executor):
    def relaxation(n):
        return (1.7 if method == "fejer" else 1.0) - 0.2 * (n % 4)

    data, script = coupled(seed), literal.random_script(range(5), 30, max_idle=4, max_lag=3, seed=seed)
    options = {"method": method, "executor": executor, "relaxation": relaxation, "geometry": "euclidean", **steps()}
    _, seen = iterates(data.problem, 30, schedule=Record(script), **options)
    np.testing.assert_allclose(seen, literal_coupled(data, script, relaxation, method == "haugazeau"), atol=1e-8)


@pytest.mark.parametrize("executor", [{}, {"executor": "threads"}, {"executor": "threads", "max_lag": 3}])
@pytest.mark.parametrize("schedule", ["all", "cyclic", "random", "greedy"])
@pytest.mark.parametrize("method", ["fejer", "haugazeau"])
def test_each_schedule_does_what_its_record_says(method, schedule, executor):
    data = coupled()
    options = {
        "method": method,
        "schedule": schedule,
        "geometry": "euclidean",
        "relaxation": 0.9,
        **steps(),
        **executor,
    }
    solution, seen = iterates(data.problem, 20, **options)
    expected = literal_coupled(data, solution.record.steps, lambda n: 0.9, method == "haugazeau")
    np.testing.assert_allclose(seen, expected, atol=1e-8)


@pytest.mark.parametrize("mode", ["fused", "plain", "scripted", "haugazeau"])
@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
def test_graph_geometry(boundary, mode):
    """A least-squares term is the linear A of (3.48), and the metric is ⟨x, (2Q + Σ ρ L*L) x⟩ + Σ ‖v‖²/ρ."""
    y, rho = picture((6, 9)), (0.7, 0.2)
    psf = torch.tensor([[0.1, 0.5], [0.3, 0.1]]) if boundary == "periodic" else torch.tensor([[0.25, 0.5, 0.25]])
    blur, gradient = Blur(psf.double(), "periodic" if boundary == "periodic" else "reflect"), Gradient(2, boundary)
    u = recon.Variable(y)
    terms = [recon.Term(SquaredL2(), blur @ u - y), recon.Term(L21(0.05), gradient @ u), recon.Term(Box(0.3, 0.8), u)]

    H, L, size = dense(blur, y.shape), [dense(gradient, y.shape), np.eye(y.numel())], y.numel()
    Q, z = H.T @ H, H.T @ y.numpy().ravel()
    weights = [np.eye(len(matrix)) / weight for matrix, weight in zip(L, rho, strict=True)]
    metric = scipy.linalg.block_diag(2 * Q + rho[0] * L[0].T @ L[0] + rho[1] * L[1], *weights)
    project = literal.projector(np.hstack([Q, L[0].T, L[1].T]), metric)
    # Off the subspace the metric is not unique. The engine's start keeps q = L x − v/ρ, which does not depend on it.
    x0 = np.linalg.solve(
        Q + rho[0] * L[0].T @ L[0] + rho[1] * L[1], z + (rho[0] * L[0].T @ L[0] + rho[1] * L[1]) @ y.numpy().ravel()
    )
    v0 = [weight * matrix @ (x0 - y.numpy().ravel()) for matrix, weight in zip(L, rho, strict=True)]
    script = [{1: 0, 2: 0}] * 15 if mode in ("fused", "plain") else literal.random_script([1, 2], 15, 3, 2, seed=1)
    relaxation = 1.0 if mode == "haugazeau" else 1.8
    expected = literal.run(
        [lambda x, s: np.linalg.solve(np.eye(size) + s * Q, x)],
        [lambda x, s: literal.shrink(x, 0.05 * s, 2), lambda x, s: x.clip(0.3, 0.8)],
        [[matrix] for matrix in L],
        [z],
        [0, 0],
        [x0],
        v0,
        [{0: 0} | step for step in script],
        lambda i, n: 1.0,
        lambda k, n: 1 / rho[k],
        lambda n: relaxation,
        mode == "haugazeau",
        project,
        metric,
    )

    options = {"geometry": "graph", "balance": {terms[1]: rho[0], terms[2]: rho[1]}, "relaxation": relaxation}
    if mode in ("scripted", "haugazeau"):
        options["schedule"] = Record([{block + 1: lag for block, lag in step.items()} for step in script])
    method = "haugazeau" if mode == "haugazeau" else "fejer"
    solution, seen = iterates(recon.Problem(terms), 15, method=method, fuse=mode == "fused", **options)
    assert solution.fused == (mode == "fused")
    np.testing.assert_allclose(seen, expected, atol=1e-8)


@pytest.mark.parametrize("subspace", ["sum", "linear", "own"])
def test_subspaces(subspace):
    rng = np.random.default_rng(2)
    r, start, size = rng.standard_normal((2, 4)), rng.standard_normal(4), 4
    A, L = np.zeros((size, size)), [np.eye(size), np.eye(size)]
    if subspace == "linear":
        A, L = np.triu(np.ones((size, size))), list(rng.standard_normal((2, size, size)))
    u = recon.Variable(start, LinearMonotone(A) if subspace == "linear" else None)
    images = [Matrix(matrix) @ u if subspace == "linear" else u for matrix in L]
    problem = recon.Problem([recon.Term(SquaredL2(), images[0] - r[0]), recon.Term(L1(0.4), images[1] - r[1])])

    def own(primal, duals):
        return primal, [dual - sum(duals) / 2 for dual in duals]

    script = literal.random_script(range(3), 20, 3, 2, seed=0)
    project = literal.projector(np.hstack([A, L[0].T, L[1].T]), np.eye(3 * size))
    x0, *v0 = np.split(project(np.r_[start, np.zeros(2 * size)]), 3)
    resolvents = [lambda x, s: x / (1 + s), lambda x, s: literal.soft(x, 0.4 * s)]
    ones = (lambda i, n: 1.0, lambda k, n: 1.0, lambda n: 1.0)
    inverse = [lambda x, s: np.linalg.solve(np.eye(size) + s * A, x)]
    expected = literal.run(inverse, resolvents, [[m] for m in L], [0], r, [x0], v0, script, *ones, project=project)
    options = {"schedule": Record(script), "geometry": "euclidean", "subspace": own if subspace == "own" else subspace}
    np.testing.assert_allclose(iterates(problem, 20, **options)[1], expected, atol=1e-9)
