"""Small problems, each with an independent solution from CVXPY."""

from dataclasses import dataclass
from functools import cache

import cvxpy as cp
import numpy as np
import torch

import recon
from recon.functions import L1, L21, Box, SquaredL2
from recon.operators import Matrix


@dataclass
class Coupled:
    """Two variables with penalties and linear parts, and three terms with offsets."""

    problem: recon.Problem
    matrices: list[list[np.ndarray]]
    offsets: list[np.ndarray]
    linear: list[np.ndarray]


def coupled(seed=0, dtype=torch.float64, scale=1.0):
    rng = np.random.default_rng(seed)
    sizes, rows = (4, 3), (9, 3, 2)
    matrices = [[rng.standard_normal((m, n)) / np.sqrt(m) for n in sizes] for m in rows]
    matrices[1][1] = np.zeros((3, 3))
    offsets = [scale * rng.standard_normal(m) for m in rows]
    linear = [0.3 * scale * rng.standard_normal(n) for n in sizes]
    u = recon.Variable(torch.zeros(4, dtype=dtype), Box(-0.5 * scale, 0.5 * scale), linear[0], name="u")
    w = recon.Variable(torch.zeros(3, dtype=dtype), L1(0.1 * scale), linear[1])
    terms = [
        recon.Term(SquaredL2(2.0), Matrix(matrices[0][0]) @ u + Matrix(matrices[0][1]) @ w - offsets[0]),
        recon.Term(L1(0.2 * scale), Matrix(matrices[1][0]) @ u - offsets[1]),
        recon.Term(L21(0.3 * scale), Matrix(matrices[2][0]) @ u + Matrix(matrices[2][1]) @ w - offsets[2]),
    ]
    return Coupled(recon.Problem(terms), matrices, offsets, linear)


def minimise(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert problem.status in ("optimal", "optimal_inaccurate")
    return problem.value


@cache
def coupled_solution(seed=0):
    """The variables, the duals and the optimal value."""
    data = coupled(seed)
    u, w, images = cp.Variable(4), cp.Variable(3), [cp.Variable(len(offset)) for offset in data.offsets]
    ties = [a @ u + b @ w - r == image for (a, b), r, image in zip(data.matrices, data.offsets, images, strict=True)]
    objective = cp.sum_squares(images[0]) + 0.2 * cp.norm1(images[1]) + 0.3 * cp.norm2(images[2])
    objective += 0.1 * cp.norm1(w) - data.linear[0] @ u - data.linear[1] @ w
    value = minimise(objective, [*ties, cp.abs(u) <= 0.5])
    return [u.value, w.value], [tie.dual_value for tie in ties], value


def dense(operator, shape):
    """The matrix of a linear map."""
    basis = torch.eye(int(np.prod(shape)), dtype=torch.float64)
    return torch.stack([operator(row.view(shape)).reshape(-1) for row in basis], 1).numpy()


def total_variation(x):
    """Isotropic, with forward differences and none across the border."""
    height, width = x.shape
    down, right = (
        cp.vstack([cp.diff(x, axis=0), np.zeros((1, width))]),
        cp.hstack([cp.diff(x, axis=1), np.zeros((height, 1))]),
    )
    return cp.sum(cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(right, "C")]), 2, axis=0))


def picture(size=(12, 11), noise=0.05, seed=0):
    rng = np.random.default_rng(seed)
    rows, columns = np.meshgrid(*(np.linspace(0, 1, n) for n in size), indexing="ij")
    clean = 0.2 + 0.5 * (np.hypot(rows - 0.4, columns - 0.5) < 0.3) + 0.3 * columns
    return torch.tensor(clean + noise * rng.standard_normal(size))


def rms(a, b):
    a, b = (np.concatenate([np.ravel(part) for part in x]) if isinstance(x, list) else np.asarray(x) for x in (a, b))
    return float(np.sqrt(np.mean((a - b) ** 2)))


def iterates(problem, count, **options):
    """The solution, and the iterate after each of ``count`` iterations as one flat array."""
    seen = []

    def keep(progress):
        seen.append(np.concatenate([part.numpy().ravel() for part in progress.iterate()]))

    return recon.solve(problem, tol=0, max_iter=count, callback=keep, **options), np.array(seen)
