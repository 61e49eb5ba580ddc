"""Many blocks in one tensor, against the same blocks as separate terms and against the literal (3.46)."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import sparse
from torch.testing import assert_close

import recon
from recon.engine import Cyclic, Greedy, Periodic, Random, Record
from recon.functions import L1, L21, Box, L2Ball, LeastSquares, Nuclear, SquaredL2
from recon.operators import Blur, Crop, FourierSampling, Gradient, Mask, Matrix, Radon, Wrapped
from tests.engine import literal
from tests.engine.examples import coupled, coupled_solution, dense, iterates, minimise, picture, rms
from tests.engine.executors.simulated_cuda import simulate
from tests.engine.test_control import Sluggish
from tests.functions.test_resolvents import CATALOGUE, ROW_BY_ROW, X
from tests.operators.catalogue import COILS, HOLES, noise

A, B, R, Z = noise(6, 8, seed=1) / 3, noise(24, 8, seed=2) / 5, noise(4, 6, seed=3), noise(8, seed=4) / 5
WEIGHTS, BOUNDS, Y = noise(4, 1, seed=5).abs(), noise(8, seed=6).abs() / 2, noise(6, seed=7)
TILES = list(itertools.product([slice(0, 2), slice(2, 4)], [slice(0, 2), slice(2, 4), slice(4, 6)]))
#: Where each block's entries lie in the flat iterate of ``families``: 4 variables, then 3 + 6 + 1 terms.
ENTRIES = [
    *np.arange(14).reshape(7, 2),
    *(14 + np.arange(24).reshape(4, 6)[tile].ravel() for tile in TILES),
    np.arange(38, 46),
]
STEPS = {"geometry": "euclidean", "primal_step": 0.8, "dual_step": 1.3, "relaxation": 0.9}


class Grid(Matrix):
    def apply(self, x):
        return super().apply(x).view(4, 6)

    def adjoint(self, y):
        return super().adjoint(y.flatten())


def families(device="cpu"):
    u = recon.Variable(torch.zeros(8, dtype=torch.float64).to(device), Box(-BOUNDS, 0.4), Z, blocks=4)
    return recon.Problem(
        [
            recon.Term(SquaredL2(2.0), Matrix(sparse.csr_array(A.numpy())) @ u - Y, blocks=3),
            recon.Term(L1(WEIGHTS), Grid(B) @ u - R, blocks=(2, 3)),
            recon.Term(L21(0.1), u),
        ]
    )


def by_blocks():
    """The L_ki, r_k and weights of ``families``, block by block."""
    whole = torch.cat([A, B, torch.eye(8)]).numpy()
    offsets, weights = np.r_[Y, R.ravel(), np.zeros(8)], np.r_[np.zeros(6), WEIGHTS.expand(4, 6).ravel(), np.zeros(8)]
    matrices = [[whole[rows - 8][:, columns] for columns in ENTRIES[:4]] for rows in ENTRIES[4:]]
    return matrices, [offsets[rows - 8] for rows in ENTRIES[4:]], [weights[rows - 8] for rows in ENTRIES[4:]]


def separate():
    matrices, offsets, weights = by_blocks()
    parts = [recon.Variable(np.zeros(2), Box(-BOUNDS[at], 0.4), Z[at]) for at in ENTRIES[:4]]
    penalties = [*[SquaredL2(2.0)] * 3, *map(L1, weights[3:9]), L21(0.1)]
    images = [sum(Matrix(matrix) @ part for matrix, part in zip(row, parts, strict=True)) for row in matrices]
    return recon.Problem(recon.Term(g, image - r) for g, image, r in zip(penalties, images, offsets, strict=True))


def transcribed(script, haugazeau=False):
    matrices, offsets, weights = by_blocks()
    variables = [lambda x, s, at=at: x.clip(-BOUNDS[at].numpy(), 0.4) for at in ENTRIES[:4]]
    terms = [lambda x, s: x / (1 + 2 * s)] * 3 + [lambda x, s, w=w: literal.soft(x, w * s) for w in weights[3:9]]
    terms.append(lambda x, s: literal.shrink(x, 0.1 * s, 8))
    linear, zeros = [Z[at].numpy() for at in ENTRIES[:4]], [np.zeros(len(at)) for at in ENTRIES]
    steps = lambda i, n: 0.8, lambda k, n: 1.3, lambda n: 0.9
    return literal.run(variables, terms, matrices, linear, offsets, zeros[:4], zeros[4:], script, *steps, haugazeau)


def in_order(seen):
    return seen[..., np.concatenate(ENTRIES)]


@pytest.mark.parametrize(("method", "executor"), [("fejer", "serial"), ("fejer", "threads"), ("haugazeau", "serial")])
def test_scripted_blocks_and_lags(method, executor):
    script = literal.random_script(range(14), 25, max_idle=5, max_lag=3, seed=0)
    options = {"schedule": Record(script), "method": method, "executor": executor, **STEPS}
    solution, seen = iterates(families(), 25, **options)
    assert solution.record.steps == script
    np.testing.assert_allclose(in_order(seen), transcribed(script, method == "haugazeau"), atol=1e-9)
    np.testing.assert_allclose(in_order(seen), iterates(separate(), 25, **options)[1], atol=1e-9)


@pytest.mark.parametrize("schedule", ["all", Cyclic(3, 4), Greedy(1, 3), Periodic([1, 2, 3, 1, 2, 5])])
def test_a_schedule_takes_the_blocks_that_it_would_of_separate_terms(schedule):
    options = {"schedule": schedule, "max_idle": 6, **STEPS}
    (found, seen), (expected, apart) = iterates(families(), 12, **options), iterates(separate(), 12, **options)
    assert found.record.steps == expected.record.steps
    np.testing.assert_allclose(in_order(seen), apart, atol=1e-9)


def test_random_takes_each_block_once_in_an_epoch():
    steps = recon.solve(families(), schedule=Random(4, 2), tol=0, max_iter=11).record.steps
    first, second = ([block for step in part for block in step if block > 3] for part in (steps[1:6], steps[6:]))
    assert sorted(first) == sorted(second) == list(range(4, 14)) and first != second


def test_members_of_one_family_join_with_different_lags():
    options = {"schedule": Random(2, 3), "executor": Sluggish({0, 7}), "max_lag": 3, **STEPS}
    solution, seen = iterates(families(), 70, **options)
    assert {lag for step in solution.record.steps for lag in step.values()} >= {0, 3}
    np.testing.assert_allclose(in_order(seen), transcribed(solution.record.steps), atol=1e-9)


@pytest.mark.parametrize(
    "schedule", [Random(2, 3), Greedy(1, 3), Record(literal.random_script(range(14), 66, 5, 3, 1))]
)
def test_on_the_simulated_gpu(schedule):
    waits, count = [], 66 if isinstance(schedule, Random) else 12
    with simulate(1) as gpu:
        last = []

        def watch(progress):
            waits.append(len(gpu.waits))
            last[:] = progress.iterate()

        options = {"schedule": schedule, "executor": "streams", "max_lag": 3, "tol": 0, "max_iter": count, **STEPS}
        solution = recon.solve(families("cuda"), callback=watch, **options)
        found = np.concatenate([part.cpu().numpy().ravel() for part in last])
    assert gpu.races == []
    np.testing.assert_allclose(in_order(found), transcribed(solution.record.steps)[-1], atol=1e-9)
    if not isinstance(schedule, Greedy):  # which reads its scores
        assert {n + 2 for n in np.flatnonzero(np.diff(waits))} <= {row.iteration for row in solution.history}


@pytest.mark.parametrize("geometry", ["auto", "probed", "graph"])
def test_a_tenth_of_the_blocks_finds_the_minimiser(geometry):
    y = picture((8, 10))
    u, blur = recon.Variable(y, Box(0.3, 0.8), blocks=2), Blur(noise(3, 3).abs() / 7)
    problem = recon.Problem([recon.Term(L21(0.3), blur @ u - y, blocks=8), recon.Term(L1(0.2), u - y, blocks=(2, 5))])
    x = cp.Variable(y.shape)
    residual = cp.reshape(dense(blur, y.shape) @ cp.vec(x, "C"), y.shape, "C") - y.numpy()
    objective = 0.3 * cp.sum(cp.norm(residual, 2, axis=1)) + 0.2 * cp.sum(cp.abs(x - y.numpy()))
    value = minimise(objective, [x >= 0.3, x <= 0.8])
    solution = recon.solve(problem, schedule=Random(terms=2), geometry=geometry, tol=1e-3)
    assert solution.converged and rms(solution[u], x.value) < 1e-3
    assert problem.objective(solution) == pytest.approx(value, rel=1e-2)


def test_only_the_active_blocks_are_computed():
    resolved, applied = [], []

    class Square:
        coupled_axes = ()

        def resolvent(self, x, step):
            resolved.append(len(x))
            return x / (1 + step)

    class Counted(Matrix):
        def apply(self, x):
            applied.append(len(image := super().apply(x)))
            return image

    u = recon.Variable(np.zeros(8))
    term = recon.Term(Square(), Counted(B) @ u - 1.0, blocks=12)
    options = {"schedule": Cyclic(terms=3), "tol": 0, "max_iter": 9}
    seen = []
    recon.solve(recon.Problem([term]), callback=lambda p: seen.append((p.epochs, applied[-2:])), **options)
    assert resolved == [24] + [6] * 8
    assert seen[1:] == [(1 + n / 4, [24, 6]) for n in range(1, 9)]  # the variable's block applies all rows


def test_a_term_in_a_schedule_or_a_record_stands_for_all_its_blocks():
    problem = families()
    steps = recon.solve(problem, schedule=Periodic({problem.terms[1]: 2}), tol=0, max_iter=3).record.steps
    assert [sorted(step) for step in steps[1:]] == [[*range(7), 13], [*range(14)]]
    record = Record([dict.fromkeys(problem.blocks, 0), {problem.terms[0]: 1, 2: 0}])
    assert recon.solve(problem, schedule=record, tol=0, max_iter=2).record.steps[1] == {2: 0, 4: 1, 5: 1, 6: 1}


def test_a_checkpoint_resumes_bit_for_bit(tmp_path):
    options = {"schedule": Random(2, 3), "tol": 0}
    recon.solve(families(), max_iter=30, checkpoint=tmp_path / "state", **options)
    resumed = recon.solve(families(), max_iter=70, resume=tmp_path / "state", **options)
    whole = recon.solve(families(), max_iter=70, **options)
    assert torch.equal(resumed.primal[0], whole.primal[0]) and resumed.record == whole.record
    assert [row.epochs for row in resumed.history] == [row.epochs for row in whole.history]
    uncut = families()
    for part in uncut.blocks:
        part.blocks = ()
    with pytest.raises(ValueError, match="another run: its blocks"):
        recon.solve(uncut, resume=tmp_path / "state", **options)


def test_each_problem_of_a_batch_is_solved_as_if_alone():
    def solved(y):
        u = recon.Variable(y)
        terms = [recon.Term(SquaredL2(), u - y), recon.Term(L21(0.1), Gradient() @ u, blocks=(1, 3, 2))]
        return recon.solve(recon.Problem(terms, batched=True), schedule=Random(terms=2), tol=0, max_iter=20)[u]

    y = noise(2, 6, 4)
    assert_close(solved(y)[1:], solved(y[1:]))


@pytest.mark.parametrize("name", [name for name in ROW_BY_ROW if name != "least-squares"])
def test_every_function_that_separates_can_be_cut(name):
    def run(blocks, steps):
        u = recon.Variable(X)
        problem = recon.Problem([recon.Term(CATALOGUE[name][0], u + 1.0, blocks=blocks)])
        return iterates(problem, 3, schedule=Record(steps), **STEPS)[1]

    # A job at the iterate of iteration 0 must give its blocks the graph points that they have had since then.
    found = run(4, [dict.fromkeys(range(5), 0), {0: 0, 1: 1, 3: 1}, {0: 0, 2: 2, 4: 2}])
    np.testing.assert_allclose(found, run(None, [{0: 0, 1: 0}, {0: 0}, {0: 0}]), atol=1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("operator", "axis"),
    [
        (Matrix(noise(5, 7)), -1),
        (Matrix(sparse.csr_array((noise(6, 7) * HOLES).numpy())), -1),
        (Radon((6, 7), 5), -2),
        (Radon((6, 7), torch.arange(5.0).mul(30).requires_grad_()), -2),  # which keeps no matrix
        (FourierSampling(HOLES, COILS), -3),
        (2 * Radon((6, 7), 5) @ Mask(HOLES) + Radon((6, 7), [5, 4, 3, 2, 1]), -2),
    ],
)
def test_an_operator_applies_some_of_its_rows(operator, axis, dtype):
    x, index = noise(2, 6, 7, dtype=dtype), torch.tensor([2, 0])
    part, whole = operator.select_rows(axis, index, x), operator(x)
    assert_close(part(x), whole.index_select(axis, index))
    y = noise(*part(x).shape, dtype=dtype)
    assert_close(part.adjoint(y), operator.adjoint(torch.zeros_like(whole).index_copy(axis, index, y)))
    assert operator.select_rows(axis - 1, index, x) is None


@pytest.mark.parametrize(
    ("penalty", "blocks", "message"),
    [
        (L21(), (2, 3), "L21 ties together the entries along axis 1"),
        (2 * L2Ball(dim=0), 2, "ties together the entries along axis 0"),
        (Nuclear(), 2, "does not separate"),
        (LeastSquares(Wrapped(torch.neg, (4, 6)), R), 2, "not known to separate.*coupled_axes"),
        (L1(), 3, r"does not cut the leading axes of shape \(4, 6\) into equal runs"),
        (L1(), (1, 1, 2), "equal runs"),
        *((L1(), bad, "positive whole number") for bad in (0, 2.0, True, "2", (2, -1))),
    ],
)
def test_a_cut_that_cannot_be_made_is_refused(penalty, blocks, message):
    with pytest.raises(ValueError, match=message):
        recon.Term(penalty, recon.Variable(R), blocks=blocks)
    with pytest.raises(ValueError, match=message):
        recon.Variable(R, penalty, blocks=blocks)


def test_options_that_do_not_suit_a_family_are_refused():
    u = recon.Variable(R)
    with pytest.raises(ValueError, match="first axis of a batched problem"):
        recon.Problem([recon.Term(L1(), u, blocks=2)], batched=True)
    with pytest.raises(ValueError, match="shares its step"):
        recon.solve(families(), dual_step={5: 1.0})
    window = recon.Term(L1(), Crop((4, 6), (slice(0, 2), slice(None))) @ u, blocks=2)
    with pytest.raises(ValueError, match="keeps its families' shapes"):
        recon.solve(recon.Problem([window, recon.Term(L1(), u)]), geometry="graph", schedule="cyclic")


def test_the_objective_is_cvxpy_s():
    problem, seen = coupled().problem, []
    primal, _, value = coupled_solution()
    assert problem.objective(dict(zip(problem.variables, primal, strict=True))) == pytest.approx(value, abs=1e-8)
    assert problem.objective(dict.fromkeys(problem.variables, 1.0)) == np.inf  # outside the box
    solution = recon.solve(problem, callback=lambda progress: seen.append(progress.objective()))
    assert seen[0] > seen[-1] == problem.objective(solution) == pytest.approx(value, abs=1e-5)

    class Unknown:
        def resolvent(self, x, step):
            return x

    u = recon.Variable(R)
    with pytest.raises(ValueError, match="Unknown has a resolvent but no value"):
        recon.Problem([recon.Term(2 * L1(), u), recon.Term(Unknown(), u)]).objective({u: R})
