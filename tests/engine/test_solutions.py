"""The engine's answers against CVXPY and closed forms."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import recon
from recon.engine import Periodic
from recon.functions import L1, L21, Box, Huber, KullbackLeibler, LeastSquares, LinearMonotone, Restricted, SquaredL2
from recon.operators import Blur, Crop, Gradient, Mask, Matrix, Wavelet, Wrapped
from tests.engine.examples import coupled, coupled_solution, dense, minimise, picture, rms, total_variation

EXECUTORS = [{}, {"executor": "threads"}, {"executor": "threads", "max_lag": 2}]


@pytest.mark.parametrize("executor", EXECUTORS)
@pytest.mark.parametrize("schedule", ["all", "cyclic", "random", "greedy", Periodic({0: 2, 3: 3})])
def test_fejer(schedule, executor):
    solution = recon.solve(coupled().problem, schedule=schedule, tol=1e-6, scale=1.0, **executor)
    primal, duals, _ = coupled_solution()
    assert solution.converged
    assert rms(solution.primal, primal) < 1e-5
    assert rms(solution.duals, duals) < 1e-4


@pytest.mark.parametrize("executor", EXECUTORS)
@pytest.mark.parametrize("schedule", ["all", "cyclic", "random", "greedy"])
def test_haugazeau(schedule, executor):
    """Its error falls like 1/n at best, so the bar is lower. Random draws and lags leave blocks idle longest."""
    options = {
        "method": "haugazeau",
        "schedule": schedule,
        "tol": 0,
        "max_iter": 2500 if schedule == "random" or executor.get("max_lag") else 1200,
    }
    solution = recon.solve(coupled().problem, **options, **executor)
    primal, _, _ = coupled_solution()
    assert rms(solution.primal, primal) < 0.02 < 0.1 * rms(primal, 0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1e-3, 1e4])
def test_scalar_geometry_at_any_scale(scale, dtype):
    solution = recon.solve(coupled(1, dtype, scale).problem, tol=1e-4)
    primal = np.concatenate(coupled_solution(1)[0])
    assert solution.converged and solution.iterations < 400
    assert rms([x / scale for x in solution.primal], primal) < 1e-4 * np.ptp(primal)


PSF = torch.tensor([[0.05, 0.2, 0.1, 0.0], [0.1, 0.35, 0.05, 0.05], [0.0, 0.05, 0.05, 0.0]], dtype=torch.float64)
SYMMETRIC = torch.outer(*[torch.tensor([0.2, 0.6, 0.2], dtype=torch.float64)] * 2)
SHAPE = (13, 11)
KEPT = torch.rand(SHAPE, generator=torch.Generator().manual_seed(0)) > 0.4


@pytest.mark.parametrize(
    ("operator", "geometry"),
    [
        (Blur(PSF), "graph"),
        (Blur(PSF, "valid"), "graph"),
        (Blur(SYMMETRIC, "reflect"), "graph"),
        (Mask(KEPT), "graph"),
        (Mask(KEPT) @ Blur(PSF), "graph"),
        (Crop((11, 8), (slice(1, None, 2), slice(0, 7))) @ (2.0 * Blur(PSF, "valid")), "graph"),
        (Blur(PSF, "reflect"), "scalar"),
        (Blur(PSF, "zero"), "scalar"),
        (Wrapped(lambda x: x.cumsum(-1) / 5, SHAPE), "scalar"),
    ],
    ids=repr,
)
def test_total_variation_behind_each_kind_of_operator(operator, geometry):
    y = operator(picture(SHAPE, 0.0))
    y = y + 0.03 * torch.randn(y.shape, generator=torch.Generator().manual_seed(0), dtype=y.dtype)
    u, x, matrix = (
        recon.Variable(torch.zeros(SHAPE, dtype=y.dtype), Box(0.25, 0.9)),
        cp.Variable(SHAPE),
        dense(operator, SHAPE),
    )
    problem = recon.Problem([recon.Term(SquaredL2(), operator @ u - y), recon.Term(L21(0.01), Gradient() @ u)])
    objective = cp.sum_squares(matrix @ cp.vec(x, "C") - y.numpy().ravel()) / 2 + 0.01 * total_variation(x)
    best = minimise(objective, [x >= 0.25, x <= 0.9])

    solution = recon.solve(problem, tol=1e-5, scale=1.0)
    assert solution.converged and solution.geometry == geometry
    assert solution[u].min() >= 0.25 and solution[u].max() <= 0.9
    if isinstance(operator, Blur) and operator.boundary != "valid":  # elsewhere the minimiser need not be unique
        assert rms(solution[u], x.value) < 1e-4
    x.value = solution[u].numpy()
    assert best - 1e-8 <= objective.value <= best + solution.gap + 1e-8
    assert solution.gap < 1e-4
    assert rms(solution[problem.terms[0]], operator(solution[u]) - y) < 1e-4


def test_poisson_wavelets_and_huber():
    counts = torch.poisson(20 * picture((8, 8), 0.0), torch.Generator().manual_seed(0))
    counts[0, :3] = 0
    u, x, wavelet = recon.Variable(counts, Box(0, None)), cp.Variable(64, nonneg=True), Wavelet("db2", (8, 8), 2)
    terms = [
        (KullbackLeibler(counts, background=0.5), Blur(PSF)),
        (L1(0.05), wavelet),
        (Huber(0.1, 2.0, None), Gradient()),
    ]
    solution = recon.solve(recon.Problem([recon.Term(penalty, operator @ u) for penalty, operator in terms]), tol=1e-6)
    H, W, D = (dense(operator, (8, 8)) for _, operator in terms)
    mean = H @ x + 0.5
    fit = cp.sum(mean) - counts.numpy().ravel() @ cp.log(mean)
    minimise(fit + 0.05 * cp.norm1(W @ x) + 0.1 * cp.sum(cp.huber(D @ x, 2.0)) / 4)
    assert solution.geometry == "graph" and solution.converged
    assert rms(solution[u].ravel(), x.value) < 1e-3


def test_two_variables_in_the_graph_geometry():
    y, gradient = picture((6, 7)), Gradient(2, "periodic")
    inside = Gradient()(torch.arange(42.0).view(6, 7)) != 0
    u, w = recon.Variable(y), recon.Variable(torch.zeros(6, 7, 2, dtype=y.dtype), SquaredL2(3.0))
    terms = [recon.Term(SquaredL2(), u - y), recon.Term(Restricted(L21(0.1), inside), gradient @ u - w)]
    solution = recon.solve(recon.Problem(terms), tol=1e-4, scale=1.0)
    x, field = cp.Variable(42), cp.Variable(84)
    slopes = cp.reshape(cp.multiply(inside.numpy().ravel(), dense(gradient, (6, 7)) @ x - field), (42, 2), "C")
    minimise(
        cp.sum_squares(x - y.numpy().ravel()) / 2 + 1.5 * cp.sum_squares(field) + 0.1 * cp.sum(cp.norm(slopes, axis=1))
    )
    assert solution.geometry == "graph" and solution.certified
    assert rms(solution.primal, [x.value, field.value]) <= solution.error <= 1e-4


def test_a_quadratic_problem_takes_one_solve():
    y = picture((9, 10))
    u = recon.Variable(y, linear=0.1)
    problem = recon.Problem(
        [recon.Term(SquaredL2(), Blur(PSF) @ u - y), recon.Term(SquaredL2(0.1), Gradient(2, "periodic") @ u)]
    )
    H, D = dense(Blur(PSF), y.shape), dense(Gradient(2, "periodic"), y.shape)
    solution = recon.solve(problem)
    assert solution.converged and solution.iterations == 1
    assert rms(solution[u].ravel(), np.linalg.solve(H.T @ H + 0.1 * D.T @ D, H.T @ y.numpy().ravel() + 0.1)) < 1e-12


@pytest.mark.parametrize("options", [{}, {"subspace": "linear"}, {"schedule": "cyclic"}])
def test_a_skew_operator(options):
    rng = np.random.default_rng(0)
    skew, z, L = rng.standard_normal((4, 4)), rng.standard_normal(4), rng.standard_normal((2, 4))
    skew -= skew.T
    u = recon.Variable(np.zeros(4), LinearMonotone(skew), linear=z)
    solution = recon.solve(recon.Problem([recon.Term(SquaredL2(0.5), Matrix(L) @ u - 1.0)]), **options)
    assert solution.converged and solution.gap is None
    assert rms(solution[u], np.linalg.solve(skew + 0.5 * L.T @ L, z + 0.5 * L.T @ np.ones(2))) < 1e-5


@pytest.mark.parametrize("on_variable", [True, False])
def test_inexact_least_squares(on_variable):
    rng = np.random.default_rng(0)
    A, b, x = rng.standard_normal((40, 25)), rng.standard_normal(40), cp.Variable(25)
    minimise(cp.sum_squares(A @ x - b) / 2 + 2 * cp.norm1(x))
    calls = {}

    class Counted(Matrix):
        def apply(self, x):
            calls[error] = calls.get(error, 0) + 1
            return super().apply(x)

    for error in (0.5, 1e-9):
        fit = LeastSquares(Counted(A), b)
        u = recon.Variable(np.zeros(25), fit if on_variable else None)
        terms = [recon.Term(L1(2.0), u), *([] if on_variable else [recon.Term(fit, u)])]
        solution = recon.solve(recon.Problem(terms), relative_error=error, scale=1.0)
        assert solution.converged and rms(solution[u], x.value) < 2e-6
    assert calls[0.5] < calls[1e-9] / 2


def test_a_penalty_needs_only_a_resolvent():
    class Ball:
        def resolvent(self, x, step):
            return x / x.norm().clamp_min(1)

    y = torch.tensor([3.0, 4.0], dtype=torch.float64)
    u = recon.Variable(torch.zeros_like(y), Ball())
    solution = recon.solve(recon.Problem([recon.Term(SquaredL2(), u - y)]))
    assert solution.converged and not solution.certified
    assert solution[u].norm() <= 1 + 1e-15 and rms(solution[u], y / 5) < 1e-6


@pytest.mark.parametrize("geometry", ["graph", "scalar"])
def test_a_fixed_step_is_the_only_step(geometry):
    class Half:
        fixed_step = 0.3

        def resolvent(self, x, step):
            assert step == 0.3
            return x / 2  # the resolvent of x/0.3

    y = picture()
    u = recon.Variable(y)
    solution = recon.solve(recon.Problem([recon.Term(SquaredL2(), u - y), recon.Term(Half(), u)]), geometry=geometry)
    assert rms(solution[u], y / (1 + 1 / 0.3)) < 1e-6


@pytest.mark.parametrize("options", [{}, {"fuse": False}, {"geometry": "scalar"}])
def test_problems_of_a_batch_do_not_affect_each_other(options):
    images = torch.stack([picture(seed=seed) * scale for seed, scale in enumerate((1.0, 1e3, 0.01))])
    weights = torch.tensor([0.02, 300.0, 0.001], dtype=torch.float64)

    def solve(y, weight):
        u = recon.Variable(y)
        terms = [recon.Term(SquaredL2(), u - y), recon.Term(L21(weight.view(-1, 1, 1, 1)), Gradient() @ u)]
        return recon.solve(recon.Problem(terms, batched=True), tol=1e-3, **options)[u]

    together = solve(images, weights)
    for j in range(3):
        torch.testing.assert_close(together[j], solve(images[j : j + 1], weights[j : j + 1])[0], rtol=1e-9, atol=0)


@pytest.mark.parametrize("geometry", ["graph", "scalar"])
def test_a_warm_start_saves_work(geometry):
    y = Blur(PSF, "valid")(picture((15, 14)))
    u = recon.Variable(torch.zeros(15, 14, dtype=y.dtype), Box(0, 1))

    def problem(weight):
        return recon.Problem(
            [recon.Term(SquaredL2(), Blur(PSF, "valid") @ u - y), recon.Term(Huber(weight, 0.1), Gradient() @ u)]
        )

    options = {"geometry": geometry, "scale": 1.0}
    first = recon.solve(problem(0.01), tol=1e-7, **options)
    cold, warm = (recon.solve(problem(0.01001), tol=1e-3, start=start, **options) for start in (None, first))
    assert warm.converged and warm.iterations < cold.iterations / 2
    assert rms(warm[u], first[u]) < 1e-3
