"""The estimate of the error, on paths whose limit is known and on problems that it was not fitted on."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from skimage import data

import recon
from experiments.race.cases import shake_kernel
from experiments.stopping import BLURS, outcomes, problem
from recon.engine.geometry.bases import Transform
from recon.engine.iterations.backend import Backend
from recon.engine.primitives.batch import Batch
from recon.engine.stopping.estimator import Estimator
from recon.functions import SquaredL2

A, B = torch.from_numpy(np.random.default_rng(0).standard_normal((2, 500)))


def estimated(path, last=100):
    """The estimate at the last of the checks along ``path(n)``."""
    batch = Batch(recon.Problem([recon.Term(SquaredL2(), recon.Variable(A))]))
    iterate = SimpleNamespace(geometry=SimpleNamespace(batch=batch), backend=Backend(batch))
    estimator = Estimator(iterate, np.ones(1), None)
    for n in range(last // 10, last + 1, last // 10):
        iterate.estimate = lambda n=n: [path(n)]
        error = estimator.estimate(n, np.array([1e-9 / n])).error[0]
    return error


@pytest.mark.parametrize("decay", [lambda n: n**-0.7, lambda n: 1 / n, lambda n: n**-2.0, lambda n: 0.97**n])
def test_it_follows_the_rate(decay):
    assert 1 <= estimated(lambda n: decay(n) * A) / decay(100) <= 4


def test_ringing_is_not_taken_for_a_way_still_to_go():
    assert 1 <= estimated(lambda n: (A + (-1) ** (n // 10) * B) / n) / 0.0141 <= 2


def test_a_steady_drift_has_no_end():
    assert estimated(lambda n: 1e-6 * n * A) == np.inf


def test_deblurring_stops_within_tol_and_soon():
    rng, picture = np.random.default_rng(5), data.grass()[:96, :96] / 255
    errors, late = np.concatenate([outcomes(*problem(kind, picture, [shake_kernel(15)], rng)) for kind in BLURS]).T
    assert errors.max() <= 1.5 and np.mean(errors <= 1) > 0.9 and np.median(late) < 2


@pytest.mark.parametrize("shape", [(6, 8), (5, 7), (4, 5, 6)])
def test_a_smoothed_spectrum_is_still_that_of_a_real_filter(shape):
    transform = Transform("fourier", tuple(range(-len(shape), 0)), shape)
    smooth = transform.smooth(torch.fft.rfftn(torch.randn(shape, generator=torch.Generator().manual_seed(0))).abs())
    torch.testing.assert_close(torch.fft.rfftn(torch.fft.irfftn(smooth, shape)).real, smooth)
