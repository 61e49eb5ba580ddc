"""Bad input, failing blocks, problems without a solution, and interruptions."""

import signal
import threading

import numpy as np
import pytest
import torch

import recon
from recon.engine import Cyclic, Periodic, ResolventError
from recon.functions import L1, L21, Box, SquaredL2
from recon.operators import Blur, Gradient, Mask, Matrix
from tests.engine.examples import coupled, picture


class Failing:
    def __init__(self, fault, after=3):
        self.fault, self.left = fault, after

    def resolvent(self, x, step):
        self.left -= 1
        return x / (1 + step) if self.left >= 0 else self.fault(x)


def explode(x):
    raise ZeroDivisionError("on purpose")


@pytest.mark.parametrize(
    "options", [{}, {"geometry": "scalar"}, {"executor": "threads"}, {"executor": "threads", "max_lag": 2}]
)
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (explode, "on purpose"),
        (lambda x: x * np.nan, "NaN"),
        (lambda x: x[:1], "shape"),
        (lambda x: None, "not a tensor"),
    ],
)
def test_a_failing_block_is_named_and_leaves_no_thread(fault, cause, options):
    y, before = picture(), set(threading.enumerate())
    u = recon.Variable(y)
    terms = [recon.Term(L21(0.1), Gradient() @ u), recon.Term(Failing(fault), u - y, name="data")]
    with pytest.raises(ResolventError, match=f"term 1 'data' \\(Failing\\).*{cause}"):
        recon.solve(recon.Problem(terms), **options)
    assert set(threading.enumerate()) <= before
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def infeasible(gap):
    u = recon.Variable(picture(), Box(0, 1))
    return recon.Problem([recon.Term(Box(1 + gap, 2), u), recon.Term(SquaredL2(), u)])


def unbounded(slope):
    u = recon.Variable(picture(), Box(0, None), linear=1 + slope)
    return recon.Problem([recon.Term(L1(), u)])


@pytest.mark.parametrize("options", [{}, {"geometry": "scalar"}, {"method": "haugazeau"}, {"schedule": "random"}])
@pytest.mark.parametrize("problem", [infeasible(0.5), infeasible(0.02), unbounded(1.0), unbounded(0.01)])
def test_a_problem_without_a_solution_does_not_converge(problem, options):
    solution = recon.solve(problem, tol=1e-3, max_iter=600, **options)
    assert solution.status in ("max_iter", "diverged")
    assert all(torch.isfinite(x).all() for x in solution.primal)


def test_a_tolerance_beyond_the_precision_is_not_claimed():
    solution = recon.solve(coupled(dtype=torch.float32).problem, tol=1e-10, max_iter=1500)
    assert not solution.converged and solution.error > 1e-10


@pytest.mark.parametrize("how", ["signal", "exception"])
@pytest.mark.parametrize("executor", ["serial", "threads"])
def test_ctrl_c_keeps_the_latest_iterate(how, executor):
    def interrupt(progress):
        if progress.iteration == 9:
            signal.raise_signal(signal.SIGINT)
            if how == "exception":
                signal.raise_signal(signal.SIGINT)

    solution = recon.solve(coupled().problem, callback=interrupt, executor=executor)
    assert (solution.status, solution.iterations, solution.converged) == ("interrupted", 9, False)
    assert all(map(torch.equal, solution.primal, recon.solve(coupled().problem, max_iter=9).primal))


def test_a_callback_sees_every_iteration_and_can_stop():
    seen = []
    solution = recon.solve(coupled().problem, callback=lambda p: seen.append(p.iteration) or p.iteration == 5)
    assert seen == [1, 2, 3, 4, 5] and solution.status == "stopped"
    assert [row.iteration for row in solution.history] == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "newton"}, "unknown method 'newton'"),
        ({"schedule": "best"}, "unknown schedule"),
        ({"executor": "gpu"}, "unknown executor"),
        ({"geometry": "round"}, "unknown geometry"),
        ({"geometry": "graph"}, "no fast transform"),
        ({"subspace": "sum"}, "one variable without a penalty"),
        ({"subspace": "linear"}, "variable 0 'u'"),
        ({"tol": -1}, "tol must"),
        ({"tol": float("nan")}, "tol must"),
        ({"scale": 0}, "scale must"),
        ({"max_iter": 0}, "max_iter must be at least 1"),
        ({"max_lag": -1}, "max_lag must"),
        ({"max_idle": 0}, "max_idle must"),
        ({"relaxation": 2.0}, r"must lie in \(0, 2\)"),
        ({"relaxation": 1.5, "method": "haugazeau"}, r"must lie in \(0, 1\]"),
        ({"relaxation": lambda n: 1.0 if n < 4 else 0.0}, "0.0 in iteration 4"),
        ({"primal_step": 0.0}, "primal_step of variable 0"),
        ({"dual_step": {3: float("inf")}}, "dual_step of term 1"),
        ({"dual_step": {0: 1.0}}, "cannot be set for block 0"),
        ({"relative_error": 1.0}, "relative_error"),
        ({"schedule": Periodic({9: 2})}, "no block 9"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        recon.solve(coupled().problem, **options)


U = recon.Variable(torch.zeros(4, 5))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: recon.Variable(torch.tensor([np.nan])), "NaN"),
        (lambda: recon.Variable(torch.zeros(0, 3)), "empty"),
        (lambda: recon.Variable(torch.zeros(3, dtype=torch.int32)), "float32 or float64"),
        (lambda: recon.Variable(torch.zeros(3), linear=torch.zeros(2)), "linear part has shape"),
        (lambda: recon.Term(L1, U), "instance"),
        (lambda: recon.Term(object(), U), "resolvent"),
        (lambda: recon.Term(L1(), torch.zeros(3)), "expression"),
        (lambda: recon.Term(L1(), U - torch.zeros(5, 4)), r"data has shape \(5, 4\)"),
        (lambda: recon.Term(L1(), U - np.full((4, 5), np.inf)), "infinite"),
        (lambda: recon.Term(L1(), Matrix(torch.ones(2, 3)) @ U), "length 3"),
        (lambda: recon.Term(L1(), Mask(torch.ones(3, 3)) @ U), "does not fit"),
        (lambda: recon.Term(L1(), Blur(torch.ones(3, 3, 3)) @ U), "at least 3 axes"),
        (lambda: recon.Term(L1(), U + recon.Variable(torch.zeros(5))), "cannot add"),
        (lambda: recon.Term(L1(), U + recon.Variable(np.zeros((4, 5)))), "one dtype"),
        (lambda: recon.Problem([]), "one or more"),
        (lambda: Cyclic(terms=0), "at least 1"),
    ],
)
def test_bad_problems(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_expressions_follow_the_rules_of_algebra():
    rng = np.random.default_rng(0)
    (A, B), (x, y, r) = rng.standard_normal((2, 3, 3)), rng.standard_normal((3, 3))
    u, w = recon.Variable(x), recon.Variable(y)
    expression = r - 2 * (Matrix(A) @ (u - r) + w) + Matrix(B) @ u + 1
    np.testing.assert_allclose(expression({u: u.start, w: w.start}), r - 2 * (A @ (x - r) + y) + B @ x + 1)
