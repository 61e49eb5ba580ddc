"""With defaults, the error is within ``tol``, and few iterations are needed."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import torch

import recon
from experiments.iterations import TUNED, camera, iterations_needed, model
from tests.engine.examples import dense, minimise, rms, total_variation

PSF = np.array([[0.0, 0.05, 0.1, 0.0], [0.1, 0.3, 0.1, 0.05], [0.0, 0.15, 0.1, 0.05]])


@cache
def exact(task, weight):
    """A degraded picture, and its minimiser from CVXPY."""
    clean, rng = camera()[20:68:2, 30:78:2], np.random.default_rng(0)
    x = cp.Variable(clean.shape)
    if task == "denoise":
        y = clean.numpy() + 0.1 * rng.standard_normal(clean.shape)
        minimise(cp.sum_squares(x - y) / 2 + weight * total_variation(x))
        return y, x.value
    blur = recon.operators.Blur(PSF, "valid" if task == "unknown" else task)
    y = blur(clean).numpy()
    y = y + 0.01 * rng.standard_normal(y.shape)
    minimise(cp.sum_squares(dense(blur, clean.shape) @ cp.vec(x, "C") - y.ravel()) / 2 + weight * total_variation(x))
    return y, x.value[1:-1, 1:-2] if task == "unknown" else x.value


@pytest.mark.parametrize(("scale", "dtype"), [(1e-3, np.float32), (1.0, np.float64), (1e4, np.float32)])
@pytest.mark.parametrize("factor", [0.1, 1, 10])
@pytest.mark.parametrize("task", ["denoise", "periodic", "unknown"])
def test_defaults_land_within_tol(task, factor, scale, dtype):
    weight = factor * (0.1 if task == "denoise" else 1e-3)
    y, best = exact(task, weight)
    data, options = (scale * y).astype(dtype), {"prior": "tv", "weight": scale * weight}
    result = recon.denoise(data, **options) if task == "denoise" else recon.deblur(data, PSF, boundary=task, **options)
    error = rms(result.image / scale, best) / np.ptp(y)
    assert result.converged and error <= 1e-3
    assert result.certified == (task == "denoise")
    assert error <= result.error or not result.certified


@pytest.mark.parametrize("name", TUNED)
def test_untuned_is_within_twice_the_tuned_iterations(name):
    assert iterations_needed(model(name, torch.float64)) <= 2 * TUNED[name]
