import numpy as np
import pytest
import torch
from scipy import ndimage

import recon
from recon import psf
from recon.operators import Gradient, SymmetrizedGradient
from tests.tasks.pictures import asymmetric, photograph


def moments(kernel):
    places = np.indices(kernel.shape).reshape(2, -1) - np.c_[[n // 2 for n in kernel.shape]]
    return places @ kernel.ravel(), (places * kernel.ravel()) @ places.T


@pytest.mark.parametrize("spec", ["gaussian:1.6", "gaussian:0.01", "disk:3.2", "disk:0.1", "motion:9,33", "airy:2"])
def test_sums_to_one_and_is_centred(spec):
    kernel = psf.parse(spec)
    assert kernel.sum() == pytest.approx(1) and kernel.min() >= 0
    np.testing.assert_allclose(moments(kernel)[0], 0, atol=1e-12)


def test_gaussian_is_scipys():
    kernel = psf.parse("gaussian:2,1.6,0.7", ndim=3)
    impulse = np.zeros(kernel.shape)
    impulse[tuple(n // 2 for n in kernel.shape)] = 1
    np.testing.assert_allclose(kernel, ndimage.gaussian_filter(impulse, (2, 1.6, 0.7), mode="constant"), atol=1e-15)


def test_disk_has_the_height_and_spread_of_a_disk():
    kernel = psf.disk(6.3)
    assert kernel.max() == pytest.approx(1 / (np.pi * 6.3**2), rel=1e-3)
    assert moments(kernel)[1][0, 0] == pytest.approx(6.3**2 / 4 + 1 / 12, rel=5e-3)


def test_motion_runs_anticlockwise():
    np.testing.assert_allclose(psf.motion(5), np.full((1, 5), 0.2))
    spreads, directions = np.linalg.eigh(moments(psf.motion(21, 30))[1])
    assert spreads[1] == pytest.approx(21**2 / 12, rel=0.02)
    assert directions[0, 1] / directions[1, 1] == pytest.approx(-np.tan(np.pi / 6), rel=0.02)  # rows run downwards


def test_airy_is_dark_at_its_radius():
    kernel = psf.airy(8)
    profile = kernel[len(kernel) // 2, len(kernel) // 2 :] / kernel.max()
    assert profile[8] < 1e-12
    assert profile[8:].max() == pytest.approx(0.0175, abs=1e-3)  # the first bright ring


@pytest.mark.parametrize(
    "spec",
    ["", "box:3", "gaussian", "gaussian:x", "gaussian:-1", "gaussian:1,2,3", "disk:nan", "disk:1e9", "motion:3,inf"],
)
def test_bad_spec(spec):
    with pytest.raises(ValueError, match="PSF"):
        psf.parse(spec)


def test_normalising_is_announced():
    y, kernel, options = photograph(12), asymmetric(3, 3), {"prior": "tv", "weight": 0.01}
    with pytest.warns(UserWarning, match="summed to 4"):
        scaled = recon.deblur(y, 4 * kernel, **options)
    np.testing.assert_allclose(scaled.image, recon.deblur(y, kernel, **options).image, atol=1e-9)


@pytest.mark.parametrize("size", [(5, 6), (1, 7), (4, 3, 5)])
def test_symmetrized_gradient(size):
    ndim, generator = len(size), torch.Generator().manual_seed(0)
    operator = SymmetrizedGradient(ndim, (0.5, 2.0, 3.0)[:ndim])
    field = torch.randn(2, *size, ndim, dtype=torch.float64, generator=generator)
    other = torch.randn(operator(field).shape, dtype=torch.float64, generator=generator)
    assert float((operator(field) * other).sum()) == pytest.approx(
        float((field * operator.adjoint(other)).sum()), 1e-10
    )
    ramp = torch.tensor(np.tensordot(np.arange(1.0, ndim + 1), np.indices(size), 1))
    assert not (operator(Gradient(ndim, "periodic")(ramp)) * operator.inside(size)).any()
