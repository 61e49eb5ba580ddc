"""What the propositions promise, on seeded random problems."""

import numpy as np
import pytest
import torch

import recon
from recon.engine import Record
from recon.functions import Box, SquaredL2
from recon.operators import Matrix
from tests.engine import literal
from tests.engine.examples import coupled, coupled_solution, iterates, rms


def scripted(seed, count):
    script = literal.random_script(range(5), count, max_idle=5, max_lag=4, seed=seed)
    return {"schedule": Record(script), "geometry": "euclidean", "primal_step": 0.3 + seed, "dual_step": 2 / (1 + seed)}


@pytest.mark.parametrize("seed", range(5))
def test_fejer_monotonicity(seed):
    """Proposition 2.7(i)"""
    primal, duals, _ = coupled_solution(seed)
    _, seen = iterates(coupled(seed).problem, 80, relaxation=1.9, **scripted(seed, 80))
    distances = np.linalg.norm(np.vstack([0 * seen[0], seen]) - np.concatenate([*primal, *duals]), axis=1)
    assert (np.diff(distances) <= 1e-6).all()
    assert distances[-1] < distances[0] / 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(4))
def test_haugazeau_moves_ever_further_from_the_start(seed, dtype):
    """Proposition 2.9(i)"""
    primal, duals, _ = coupled_solution(seed)
    _, seen = iterates(coupled(seed, dtype).problem, 120, method="haugazeau", **scripted(seed, 120))
    distances, farthest = np.linalg.norm(seen, axis=1), np.linalg.norm(np.concatenate([*primal, *duals]))
    assert (np.diff(distances) >= -20 * torch.finfo(dtype).eps * farthest).all()
    assert farthest / 2 < distances[-1] <= farthest * (1 + 1e-5)


@pytest.mark.parametrize("geometry", ["auto", "scalar"])
def test_haugazeau_finds_the_nearest_of_many_solutions(geometry):
    """The solutions are the simplex, and the point of it nearest the start is known."""
    u = recon.Variable(np.array([1.0, 0.6, -2.0, 0.1]), Box(0, None))
    problem = recon.Problem([recon.Term(SquaredL2(), Matrix(np.ones((1, 4))) @ u - 1.0)])
    nearest, options = [0.7, 0.3, 0.0, 0.0], {"geometry": geometry, "max_iter": 2000, "tol": 2e-3, "scale": 1.0}
    solution = recon.solve(problem, method="haugazeau", **options)
    assert rms(solution[u], nearest) < 2e-3
    assert rms(recon.solve(problem, **options)[u], nearest) > 2e-2


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_haugazeau_survives_parallel_half_spaces(dtype):
    """Every normal lies on one line, so ρ_n is zero but for rounding."""
    direction = torch.tensor([0.3, -0.7, 1.1], dtype=dtype)
    u = recon.Variable(5 * direction, SquaredL2())
    problem = recon.Problem([recon.Term(SquaredL2(0.0), 0.0 * u)])
    solution = recon.solve(problem, method="haugazeau", tol=0, max_iter=60)
    assert solution[u].abs().max() < 1e-5
