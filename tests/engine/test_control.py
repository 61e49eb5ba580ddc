"""Schedules, lags and records."""

import gc
import time
import weakref
from collections import Counter

import numpy as np
import pytest
import torch

import recon
from recon.engine import Cyclic, Executor, Periodic, Random, Record
from recon.functions import L1, L21, SquaredL2
from recon.operators import Gradient, Matrix
from tests.engine.examples import coupled, coupled_solution, picture, rms


class Sluggish(Executor):
    """Runs a job only when the engine insists, so the job's inputs must have stayed as they were."""

    def __init__(self, slow):
        self.slow, self.most, self.pending = slow, 0, 0

    def submit(self, job, block):
        self.pending += 1
        self.most = max(self.most, self.pending)
        return job, block, [tensor.clone() for tensor in job.tensors()]

    def ready(self, ticket):
        return ticket[1] not in self.slow

    def result(self, ticket):
        self.pending -= 1
        assert all(torch.equal(now, then) for now, then in zip(ticket[0].tensors(), ticket[2], strict=True))
        return ticket[0]()


class Only:
    def __init__(self, *blocks):
        self.blocks = blocks

    def select(self, state):
        return self.blocks


@pytest.mark.parametrize("schedule", [Only(), Only(2), "all", "cyclic", "random", "greedy"])
@pytest.mark.parametrize(("max_idle", "max_lag"), [(6, 0), (7, 3), (2, 9)])
def test_assumption_3_1_holds_whatever_the_schedule_does(schedule, max_idle, max_lag):
    options = {"schedule": schedule, "max_idle": max_idle, "max_lag": max_lag, "executor": Sluggish({0, 3})}
    steps = recon.solve(coupled().problem, tol=0, max_iter=50, **options).record.steps
    assert steps[0] == dict.fromkeys(range(5), 0)
    assert all(steps)
    assert all(set().union(*steps[n : n + max_idle]) == set(range(5)) for n in range(len(steps) - max_idle + 1))
    assert max(lag for step in steps for lag in step.values()) <= max_lag


def test_a_schedule_that_names_one_block_still_converges():
    problem = coupled().problem
    solution = recon.solve(problem, schedule=Only(problem.terms[1]), max_idle=3, scale=1.0, tol=1e-5)
    assert solution.converged and rms(solution.primal, coupled_solution()[0]) < 1e-5


def test_schedules_pick_what_they_say():
    def picks(schedule, **options):
        steps = recon.solve(coupled().problem, schedule=schedule, tol=0, max_iter=7, **options).record.steps
        return [sorted(step) for step in steps[1:]]

    assert picks("cyclic") == [[0, 2], [1, 3], [0, 4], [1, 2], [0, 3], [1, 4]]
    assert picks(Cyclic(2, 2))[:2] == [[0, 1, 2, 3], [0, 1, 2, 4]]
    assert picks(Periodic([1, 2, 1, 3, 6])) == [[0, 2], [0, 1, 2], [0, 2, 3], [0, 1, 2], [0, 2], [0, 1, 2, 3, 4]]
    assert picks("random", seed=4) == picks(Random(seed=4)) != picks("random", seed=5)


def test_greedy_takes_the_term_that_is_most_wrong():
    u = recon.Variable(torch.zeros(3, dtype=torch.float64))
    problem = recon.Problem([recon.Term(SquaredL2(), u - target) for target in (1.0, -2.0, 7.0)])
    seen = []

    class Watching(recon.engine.Greedy):
        def select(self, state):
            seen.append(state.scores())
            return super().select(state)

    steps = recon.solve(problem, schedule=Watching(), tol=0, max_iter=8).record.steps
    assert [max(step) for step in steps[1:]] == [min((1, 2, 3), key=scores.get) for scores in seen]


def test_an_iteration_applies_only_the_operators_of_its_blocks():
    calls, rng = Counter(), np.random.default_rng(0)

    class Counted(Matrix):
        def apply(self, x):
            calls[self] += 1
            return super().apply(x)

        def adjoint(self, y):
            calls[self] += 1
            return super().adjoint(y)

    operators = [Counted(rng.standard_normal((3, 4))) for _ in range(4)]
    u = recon.Variable(np.zeros(4), L1(0.1))
    problem = recon.Problem([recon.Term(SquaredL2(), operator @ u - 1.0) for operator in operators])
    used = []

    def tally(progress):
        used.append([calls[operator] for operator in operators])
        calls.clear()

    steps = recon.solve(problem, schedule=Periodic([5, 1, 2, 3, 4]), tol=0, max_iter=40, callback=tally).record.steps
    assert used[1:] == [[2 * (0 in step) + 2 * (k in step) for k in range(1, 5)] for step in steps[1:]]


def test_memory_does_not_grow_with_the_lag_bound():
    def most_alive(max_lag):
        seen, most, executor = [], 0, Sluggish({0, 3})

        def count(progress):
            nonlocal most
            seen.append(weakref.ref(progress.iterate()[0]))
            most = max(most, sum(reference() is not None for reference in seen))

        gc.collect()
        solution = recon.solve(
            coupled().problem, executor=executor, max_lag=max_lag, tol=0, max_iter=120, callback=count
        )
        assert max(lag for step in solution.record.steps for lag in step.values()) == max_lag
        return most, executor.most

    assert most_alive(50) == most_alive(3)


@pytest.mark.parametrize("geometry", ["scalar", "graph"])
def test_an_asynchronous_run_replays_serially(geometry):
    class Slow(L21):
        def resolvent(self, x, step):
            time.sleep(0.002)
            return super().resolvent(x, step)

    y = picture()
    u = recon.Variable(y)
    problem = recon.Problem([recon.Term(L1(), u - y), recon.Term(Slow(0.5), Gradient() @ u)])
    first = recon.solve(problem, executor="threads", max_lag=3, geometry=geometry, tol=1e-2, max_iter=150)
    again = recon.solve(problem, schedule=first.record, tol=1e-2, max_iter=150)
    assert any(lag for step in first.record.steps for lag in step.values())
    assert (again.iterations, again.record.steps) == (first.iterations, first.record.steps)
    assert rms(again[u], first[u]) < 1e-12


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (Record([{0: 0}]), "all blocks come first"),
        (Record([dict.fromkeys(range(5), 0), {0: 2}]), "lag of 2"),
        (Record([dict.fromkeys(range(5), 0), {0: 0}, {0: 0}], max_idle=2), "within 2 iterations"),
        (Record([dict.fromkeys(range(6), 0)]), "no block 5"),
    ],
)
def test_a_record_that_breaks_the_assumption_is_refused(record, message):
    with pytest.raises(ValueError, match=message):
        recon.solve(coupled().problem, schedule=record)
