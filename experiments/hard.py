"""Whether "converged" is true of hard problems: ``python -m experiments.hard DATA [fitted] [unseen] [programs]``.

The problems are small and drawn at random: badly conditioned, badly scaled, with small weights or far starts, in every
geometry and schedule. The stopping rule was developed on the ``fitted`` ones and on others, but not on the ``unseen``
ones. The ``programs`` are the quadratic programs of Maros and Mészáros in ``DATA/qp``.
"""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from numpy.random import Generator
from scipy import io, optimize

import recon
from experiments.arguments import data_and_tables
from experiments.training.drawings import log_uniform
from recon import Problem, Term, Variable
from recon.functions import L1, Box, SquaredL2
from recon.operators import Gradient, Mask, Matrix

SEEDS = {"fitted": range(500), "unseen": range(5000, 5500)}
_LONGEST = 2000  # iterations
_TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


class Hard(NamedTuple):
    """Least squares, and ``more`` terms of a variable that has a ``penalty``."""

    operator: Any
    data: np.ndarray
    answer: np.ndarray
    penalty: Any = None
    more: Callable[[Variable], list[Term]] = lambda x: []


def _single(values: Any) -> np.ndarray:
    """Values that float32 can hold, so that both precisions have the same answer."""
    return np.float64(np.float32(values))  # type: ignore[return-value]


def _system(rng: Generator, condition: float | None = None) -> tuple[np.ndarray, np.ndarray]:
    """A matrix whose weak modes are spread evenly or stand apart, and noisy data."""
    columns = int(log_uniform(rng, 2, 40))
    rows, condition = columns + rng.integers(3 * columns), condition or log_uniform(rng, 1, 1e6)
    left, right = (np.linalg.qr(rng.standard_normal((count, columns)))[0] for count in (rows, columns))
    values, kind = np.geomspace(1, 1 / condition, columns), rng.integers(4)
    if kind == 1:
        values = np.r_[rng.uniform(0.3, 1, columns - 1), 1 / condition]
    matrix = left * values @ right
    if kind >= 2:
        matrix = left * rng.uniform(0.2, 1, columns) @ right
        scales = condition ** -rng.random(columns if kind == 2 else (rows, 1))
        matrix *= scales if rng.random() < 0.7 else np.where(scales == scales.min(), condition**0.5, 1)
    matrix = _single(matrix * log_uniform(rng, 0.01, 100))
    scene = rng.standard_normal(columns) * (rng.random(columns) < 0.7) + 2 * (np.arange(columns) == 0)
    clean = matrix @ scene
    return matrix, _single(clean + log_uniform(rng, 1e-7, 0.01) * abs(clean).mean() * rng.standard_normal(rows))


def least_squares(rng: Generator) -> Hard:
    matrix, data = _system(rng)
    return Hard(Matrix(matrix), data, np.linalg.lstsq(matrix, data, rcond=0)[0])


def ridge(rng: Generator) -> Hard:
    matrix, data = _system(rng)
    weight, count = log_uniform(rng, 1e-8, 0.1) * float(np.linalg.norm(matrix, 2)) ** 2, matrix.shape[1]
    answer = np.linalg.lstsq(np.r_[matrix, weight**0.5 * np.eye(count)], np.r_[data, np.zeros(count)], rcond=0)[0]
    return _with(SquaredL2(weight), Hard(Matrix(matrix), data, answer), rng)


def bounded(rng: Generator) -> Hard:
    matrix, data = _system(rng)
    answer = optimize.lsq_linear(matrix, data, (-0.5, 3), "bvls", tol=1e-30, max_iter=1000).x
    return _with(Box(-0.5, 3), Hard(Matrix(matrix), data, answer), rng)


def lasso(rng: Generator) -> Hard:
    matrix, data = _system(rng)
    if rng.random() < 0.3:  # fewer data than unknowns
        matrix, data = (part[: matrix.shape[1] // 2 + 1] for part in (matrix, data))
    weight = log_uniform(rng, 1e-6, 0.3) * float(abs(matrix.T @ data).max())
    # The answer is the multiplier of a dual problem that SciPy solves exactly (Lawson and Hanson, chapter 23).
    sides, unit = np.c_[matrix, -matrix], np.linalg.norm(data)
    slack = (sides.T @ data - weight) / unit
    found = optimize.nnls(np.r_[-sides, [slack]], np.eye(len(data) + 1)[-1], maxiter=10_000)[0]
    answer = np.subtract(*np.split(unit * found / (1 - slack @ found), 2))
    return _with(L1(weight), Hard(Matrix(matrix), data, answer), rng)


def constrained(rng: Generator) -> Hard:
    """Under inequalities whose rows are badly scaled."""
    matrix, data = _system(rng, log_uniform(rng, 1, 30))
    count = matrix.shape[1]
    rows, limits = _single(rng.standard_normal((2 * count, count))), _single(rng.uniform(0.2, 3, 2 * count))
    x, scales = cp.Variable(count), 2.0 ** rng.integers(-7, 8, 2 * count)
    objective = cp.Minimize(cp.sum_squares((matrix @ x - data) / abs(matrix).max()))
    cp.Problem(objective, [rows @ x <= limits]).solve(**_TIGHT)
    more = lambda x: [Term(Box(None, scales * limits), Matrix(scales[:, None] * rows) @ x)]  # noqa: E731
    return Hard(Matrix(matrix), data, np.asarray(x.value), more=more)


def gaps(rng: Generator) -> Hard:
    """A signal with a long gap, filled smoothly."""
    count = int(rng.integers(20, 400))
    seen, weight = np.ones(count), log_uniform(rng, 1e-5, 1)
    seen[count // 4 :][: rng.integers(count // 2)] = 0
    data, steps = _single(seen * rng.standard_normal(count).cumsum()), np.diff(np.eye(count), axis=0)
    answer = np.linalg.solve(np.diag(seen) + weight * steps.T @ steps, data)
    return Hard(Mask(seen), data, answer, more=lambda x: [Term(SquaredL2(weight), Gradient(1) @ x)])


def _with(penalty: Any, hard: Hard, rng: Generator) -> Hard:
    """As the variable's own penalty, or as a term."""
    return hard._replace(penalty=penalty) if rng.random() < 0.5 else hard._replace(more=lambda x: [Term(penalty, x)])


KINDS = (least_squares, ridge, bounded, lasso, constrained, gaps)


class Outcome(NamedTuple):
    solution: recon.Solution
    #: The distance to the answer over ``tol``, and the objective at the end over that at the start, without the
    #: constraints. If those force the answer's objective above the start's, the answer's counts.
    error: float
    growth: float


def drawn(seed: int) -> tuple[Problem, np.ndarray, dict[str, Any]]:
    """A problem, its answer, and the options of ``solve``."""
    rng = np.random.default_rng(seed)
    hard = KINDS[seed % len(KINDS)](rng)
    dtype, tol = [(torch.float64, 1e-6), (torch.float64, 1e-3), (torch.float32, 1e-4)][
        rng.choice(3, p=[0.5, 0.25, 0.25])
    ]
    start = rng.standard_normal(len(hard.answer)) * (log_uniform(rng, 1, 1e6) if rng.random() < 0.3 else 0)
    x = Variable(torch.tensor(start, dtype=dtype), hard.penalty)
    problem = Problem([Term(SquaredL2(), hard.operator @ x - hard.data), *hard.more(x)])
    options = {
        "geometry": str(rng.choice(["auto", "scalar", "probed", "euclidean"], p=[0.55, 0.2, 0.15, 0.1])),
        "schedule": str(rng.choice(["all", "cyclic", "random", "greedy"], p=[0.55, 0.15, 0.2, 0.1])),
    }
    return problem, hard.answer, options | {"tol": tol, "seed": seed}


def outcome(seed: int, max_iter: int = _LONGEST) -> Outcome:
    problem, answer, options = drawn(seed)
    solution, (x,) = recon.solve(problem, max_iter=max_iter, **options), problem.variables
    error = np.sqrt(np.mean((solution[x].double().numpy() - answer) ** 2)) / (np.ptp(answer) or abs(answer).max() or 1)
    finite = Problem([term for term in problem.terms if not isinstance(term.penalty, Box)])
    feasible = x.start if x.penalty is None else x.penalty.resolvent(x.start, 1e-30)
    start = max(finite.objective({x: feasible}), finite.objective({x: answer if x.penalty is None else feasible}))
    return Outcome(solution, float(error / options["tol"]), finite.objective(solution) / start)


def program(path: Path) -> tuple[Problem, Callable[[np.ndarray], tuple[float, float]]]:
    """min ½xᵀPx + qᵀx with l ≤ Ax ≤ u, and what gives the relative errors of an answer's objective and constraints."""
    given = io.loadmat(path)
    curvature, rows = (given[key].toarray().astype(float) for key in "PA")
    slope, low, high = (given[key].ravel().astype(float) for key in "qlu")
    low, high = np.where(low < -1e19, -np.inf, low), np.where(high > 1e19, np.inf, high)
    values, vectors = np.linalg.eigh(curvature)
    root, best = (vectors * values.clip(0) ** 0.5).T[values > 1e-10 * values.max()], cp.Variable(len(slope))
    limits = [rows[low > -np.inf] @ best >= low[low > -np.inf], rows[high < np.inf] @ best <= high[high < np.inf]]
    optimum = cp.Problem(cp.Minimize(cp.sum_squares(root @ best) / 2 + slope @ best), limits).solve("CLARABEL")

    def errors(x: np.ndarray) -> tuple[float, float]:
        broken = abs(rows @ x - (rows @ x).clip(low, high)).max() / max(abs(rows @ x).max(), 1)
        return abs(x @ curvature @ x / 2 + slope @ x - optimum) / max(abs(optimum), 1), broken

    x = Variable(np.zeros(len(slope)), linear=-slope)
    return Problem([Term(SquaredL2(), Matrix(root) @ x), Term(Box(low, high), Matrix(rows) @ x)]), errors


def programs(root: Path) -> None:
    print("\n| Program | Status | Iterations | Error of the objective | Of the constraints |\n" + "|---" * 5 + "|")
    for path in sorted((root / "qp").glob("*.mat")):
        problem, errors = program(path)
        solution = recon.solve(problem, tol=1e-4, max_iter=5000)
        objective, broken = errors(solution.primal[0].numpy())
        print(f"| {path.stem} | {solution.status} | {solution.iterations} | {objective:.0e} | {broken:.0e} |")


def study(name: str) -> None:
    rows = defaultdict(list)
    for seed in SEEDS[name]:
        found = outcome(seed)
        for kind in (KINDS[seed % len(KINDS)].__name__, "all"):
            rows[kind].append((found.solution.converged, found.error, found.growth))
    print(f"\n| {name} | Runs | Converged | Their largest error over `tol` | Largest objective over the start's |")
    print("|---" * 5 + "|")
    for kind, outcomes in rows.items():
        converged, errors, growth = np.array(outcomes).T
        largest = f"{(errors * converged).max():.2f} | {growth.max():.2g}"
        print(f"| {kind} | {len(errors)} | {converged.sum():.0f} | {largest} |")


def main() -> None:
    root, names = data_and_tables((*SEEDS, "programs"), __doc__)
    for name in names:
        programs(root) if name == "programs" else study(name)


if __name__ == "__main__":
    main()
