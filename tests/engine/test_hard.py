"""A claim to have converged is true, and nothing runs away, under bad conditions, bad scales and far starts."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import sparse
from skimage import data

import recon
from experiments import hard
from recon import Problem, Term, Variable
from recon.functions import L1, Box, SquaredL2
from recon.operators import Blur, Identity, Mask, Matrix, Wrapped
from tests.engine.examples import minimise, rms
from tests.engine.executors.simulated_cuda import DEVICE, simulate

RNG = np.random.default_rng
TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])


def least_squares(matrix, answer, dtype=torch.float64):
    x = Variable(torch.zeros(len(answer), dtype=dtype))
    return Problem([Term(SquaredL2(), Matrix(matrix) @ x - matrix @ answer)])


def test_drawn_problems_are_solved_or_say_that_they_are_not():
    outcomes = [hard.outcome(seed, 400) for seed in range(2000, 2048)]
    errors = [found.error for found in outcomes if found.solution.converged]
    assert len(errors) >= 16 and max(errors) <= 5
    assert max(found.growth for found in outcomes) < 10


@pytest.mark.parametrize("kind", [hard.bounded, hard.lasso])
def test_the_answers_of_the_drawn_problems_agree_with_cvxpy(kind):
    for seed in range(6):
        drawn = kind(RNG(seed))
        matrix = drawn.operator(torch.eye(len(drawn.answer), dtype=torch.float64)).numpy().T
        penalty = drawn.penalty or drawn.more(Variable(drawn.answer))[0].penalty
        x = cp.Variable(len(drawn.answer))
        objective = cp.sum_squares(matrix @ x - drawn.data) / 2 + getattr(penalty, "weight", 0) * cp.norm1(x)
        best = cp.Problem(cp.Minimize(objective), [x >= -0.5, x <= 3] * isinstance(penalty, Box)).solve("CLARABEL")
        x.value = drawn.answer
        assert objective.value <= best + 1e-7 * (1 + best)


def test_a_weak_column_is_solved_for():
    solution = recon.solve(least_squares(np.diag([1, 1e-4]), np.array([1.0, 2.0])))
    assert solution.converged and rms(solution.primal[0], torch.tensor([1.0, 2.0])) < 1e-6


@pytest.mark.parametrize("options", [{}, {"geometry": "probed"}, {"geometry": "euclidean"}, {"schedule": "random"}])
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-3), (torch.float32, 1e-4)])
def test_a_mode_that_hardly_moves_is_not_called_converged(dtype, tol, options):
    matrix = np.float64(np.float32(TURN @ np.diag([1, 1e-6]) @ TURN))
    solution = recon.solve(least_squares(matrix, np.array([1.0, 2.0]), dtype), tol=tol, max_iter=300, **options)
    assert not solution.converged and solution.error > 10 * tol


@pytest.mark.parametrize("penalty", [None, Box(0, None)])
def test_a_solution_that_is_not_unique_still_converges(penalty):
    matrix, x = RNG(0).standard_normal((3, 8)), Variable(RNG(1).random(8), penalty)
    solution = recon.solve(Problem([Term(SquaredL2(), Matrix(matrix) @ x - matrix.sum(1))]))
    assert solution.converged
    np.testing.assert_allclose(matrix @ solution.primal[0].numpy(), matrix.sum(1), atol=1e-4)


@pytest.mark.parametrize("answer", [np.arange(4.0), np.zeros(4)])
def test_a_far_start_does_not_loosen_tol(answer):
    matrix, x = RNG(0).standard_normal((9, 4)), Variable(np.full(4, 1e6))
    solution = recon.solve(Problem([Term(SquaredL2(), Matrix(matrix) @ x - matrix @ answer)]))
    assert solution.converged and rms(solution[x], answer) < 3e-6


@pytest.mark.parametrize("geometry", ["graph", "probed", "scalar"])
def test_the_drift_in_a_hole_is_waited_for(geometry):
    y, mask = data.camera()[100:148, 200:248] / 255, np.ones((48, 48), bool)
    mask[17:31, 17:31] = False
    best = recon.inpaint(y, mask, prior="tv", tol=1e-5).image
    result = recon.inpaint(y, mask, prior="tv", tol=1e-3, solver={"geometry": geometry})
    assert result.converged and rms(result.image, best) < 1e-3 * np.ptp(y)


def scaled_lasso(own=True, kind=np.asarray, blocks=None, device="cpu"):
    matrix, y = RNG(0).standard_normal((60, 8)), RNG(1).standard_normal(60)
    matrix[:, 3] *= 100
    best, x = cp.Variable(8), Variable(torch.zeros(8, dtype=torch.float64, device=device), L1(2.0) if own else None)
    minimise(cp.sum_squares(matrix @ best - y) / 2 + 2 * cp.norm1(best))
    terms = [Term(SquaredL2(), Matrix(kind(matrix)) @ x - y)] + [Term(L1(2.0), x, blocks=blocks)] * (not own)
    return Problem(terms), best.value


@pytest.mark.parametrize(
    ("posed", "options"),
    [
        ({}, {}),
        ({"own": False}, {}),
        ({"kind": sparse.csr_array}, {}),
        ({"own": False, "blocks": 4}, {"schedule": "random"}),
    ],
)
def test_a_lasso_with_one_large_column_converges(posed, options):
    problem, best = scaled_lasso(**posed)
    solution = recon.solve(problem, max_iter=3000, **options)
    assert solution.converged and rms(solution.primal[0], best) < 2e-6 * np.ptp(best)


def test_haugazeau_keeps_the_metric_that_it_was_asked_for():
    solution = recon.solve(scaled_lasso()[0], method="haugazeau", geometry="scalar", max_iter=5)
    assert solution.primal[0].shape == (8,) and solution.primal[0].isfinite().all()


def test_it_does_so_on_the_simulated_gpu():
    with simulate():
        problem, best = scaled_lasso(device=DEVICE)
        solution = recon.solve(problem, tol=1e-3)
        assert solution.converged and rms(solution.primal[0].cpu(), best) < 1e-3 * np.ptp(best)


def test_an_equilibrated_run_resumes_exactly(tmp_path):
    whole = recon.solve(scaled_lasso()[0])
    recon.solve(scaled_lasso()[0], max_iter=11, checkpoint=tmp_path / "run")
    resumed = recon.solve(scaled_lasso()[0], resume=tmp_path / "run")
    assert resumed.iterations == whole.iterations and torch.equal(resumed.primal[0], whole.primal[0])


@pytest.mark.parametrize("seed", range(4))
def test_a_badly_scaled_function_does_not_run_away(seed):
    """Its entries are unknown, so it is not equilibrated."""
    matrix = torch.from_numpy(RNG(seed).standard_normal((60, 8)) * np.r_[100, np.ones(7)])
    x = Variable(np.zeros(8), L1(0.1))
    y = matrix[:, 1:] @ torch.from_numpy(RNG(seed).standard_normal(7))
    problem = Problem([Term(SquaredL2(), Wrapped(lambda v: matrix @ v, (8,), lambda v: v @ matrix) @ x - y)])
    assert problem.objective(recon.solve(problem, max_iter=1500)) < problem.objective({x: x.start})


def test_squared_entries_are_those_of_the_matrix():
    first, weights = RNG(0).standard_normal((5, 5)), RNG(1).standard_normal(5)
    operator = (-2 * Mask(weights) @ Matrix(sparse.csr_array(first)).T) @ Identity()
    found = operator.squared_entries()(torch.eye(5, dtype=torch.float64)).T
    np.testing.assert_allclose(found, (2 * weights[:, None] * first.T) ** 2)
    assert (Blur(np.ones((2, 2))) @ Mask(weights)).squared_entries() is None


@pytest.mark.parametrize("shape", [(6,), (40,), (2, 12, 12)])
def test_a_wrong_adjoint_is_refused(shape):
    x = Variable(np.zeros(shape))

    def solve(function, adjoint):
        return recon.solve(Problem([Term(SquaredL2(), Wrapped(function, shape, adjoint) @ x - 1.0)]), max_iter=1)

    solve(lambda v: v.cumsum(-1), lambda v: v.flip(-1).cumsum(-1).flip(-1))
    with pytest.raises(ValueError, match="the adjoint of Wrapped is wrong"):
        solve(lambda v: v.cumsum(-1), lambda v: v.cumsum(-1))
    with pytest.raises(ValueError, match="Wrapped is not linear"):
        solve(torch.abs, torch.abs)


def test_the_gradient_of_an_unfinished_solve_comes_with_a_warning():
    y = torch.tensor(data.camera()[200:212, 200:212] / 255, requires_grad=True)
    with pytest.warns(RuntimeWarning, match="ended as 'max_iter', and this gradient holds only at the solution"):
        recon.denoise(y, prior="tv", weight=0.1, differentiable=True, max_iter=3).image.sum().backward()
    with warnings.catch_warnings(action="error"):
        recon.denoise(y, prior="tv", weight=0.1, differentiable=True).image.sum().backward()
