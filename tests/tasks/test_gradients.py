"""``differentiable=True`` in each task, against central differences."""

import numpy as np
import pytest
import torch

import recon
from recon.noise import Gaussian
from recon.operators import Radon, Wrapped
from recon.priors import Denoiser, Huber, Wavelet
from tests.engine.examples import picture
from tests.engine.test_gradients import PSF
from tests.operators.catalogue import noise

EXACT = {"prior": Huber(0.2), "data_range": 1.0, "tol": 1e-9, "differentiable": True}
Y = picture((8, 8))
BATCH = torch.stack([Y, Y.T + 0.1])[:, None]

pytestmark = pytest.mark.filterwarnings("ignore:the PSF")


def check(function, *values, step=1e-5):
    """Move all ``values`` at once, each so that by its gradient it adds one to the slope. Within 1 % of one."""
    leaves = [torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_() for value in values]
    found = function(*leaves)
    weights = noise(*found.shape, seed=7)
    gradients = torch.autograd.grad((weights * found).sum(), leaves)
    moves = [g + g.norm() * noise(g.numel(), seed=j).view(g.shape) / 4 for j, g in enumerate(gradients)]
    moves = [move / (move * g).sum() for move, g in zip(moves, gradients, strict=True)]
    with torch.no_grad():
        ends = [function(*(x + t * move for x, move in zip(leaves, moves, strict=True))) for t in (step, -step)]
    assert float((weights * (ends[0] - ends[1])).sum() / (2 * step)) == pytest.approx(len(values), abs=0.01)


def test_denoising_a_batch_with_bounds_and_a_sum_of_priors():
    options = EXACT | {"prior": Huber(0.2) + Wavelet("haar", 1), "bounds": (0.3, 0.9), "tol": 1e-7}
    check(lambda y, w: recon.denoise(y, weight=w, **options).image, BATCH, [[0.02, 0.01], [0.03, 0.02]], step=1e-4)


def test_deblurring_colours_that_have_their_own_psfs():
    def restore(y, psfs, weight):
        return recon.deblur(y, psfs, boundary="periodic", axes="YXC", weight=weight, light="srgb", **EXACT).image

    check(restore, BATCH[:, 0].movedim(0, -1), torch.stack([PSF, PSF.T], -1), 0.02)


@pytest.mark.parametrize(
    "call",
    [
        lambda y, psf, **o: recon.deblur(y, psf, **o),
        lambda y, psf, **o: recon.deblur_frames([y, Y], [PSF[:2], psf], boundary="periodic", **o),
        lambda y, psf, **o: recon.deblur_varying(y, [[psf, PSF[:2]]], **o),
        lambda y, psf, **o: recon.super_resolve(y[:4, :4], 2, psf, **o),
        lambda y, psf, **o: recon.inpaint(y * psf[1, 1], noise(8, 8) > -0.5, **o),
        lambda y, psf, **o: recon.restore(
            y.flatten(), Wrapped(lambda x: (3 * psf[1, 1] * x).flatten(-2), (8, 8)), (8, 8), **o
        ),
    ],
    ids=["deblur", "frames", "varying", "super_resolve", "inpaint", "restore"],
)
def test_the_data_the_psf_and_the_weight(call):
    check(lambda y, psf, w: call(y, psf, weight=w, **EXACT).image, Y, PSF, 0.02)


def test_poisson_counts():
    check(lambda y, w: recon.denoise(y, noise="poisson", weight=w, **EXACT).image, Y, 0.1)


def test_the_default_prior_is_its_filter_with_the_pilot_held_still():
    """That filter is symmetric, keeps constants and takes away noise."""
    y = picture((16, 16)).requires_grad_()
    image = recon.denoise(y, noise=Gaussian(0.05), differentiable=True).image
    torch.testing.assert_close(image, recon.denoise(y, noise=Gaussian(0.05), prior="frame").image)
    (rough,), (flat,) = (torch.autograd.grad(image, y, g, retain_graph=True) for g in (noise(16, 16), 1 + 0 * y))
    assert (flat - 1).abs().max() < 1e-2 and rough.norm() < 0.7 * noise(16, 16).norm()
    assert float((rough * y.detach()).sum()) == pytest.approx(float((noise(16, 16) * image.detach()).sum()), rel=0.01)


def test_the_parameter_of_a_denoiser():
    def restore(share):
        prior = Denoiser(lambda x, sigma: x - share * (x - (x.roll(1, -1) + x.roll(-1, -1)) / 2))
        return recon.deblur(Y, PSF, boundary="periodic", weight=0.05, **EXACT | {"prior": prior}).image

    check(restore, 0.3)


def learnt(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda **o: recon.denoise(Y.numpy(), **o), "as a torch tensor"),
        (lambda **o: recon.denoise(Y, weight=learnt(0.1), **o), "frame prior sets its pilots"),
        (lambda **o: recon.denoise(Y, prior="tv", weight=learnt(0.0), **o), "must be positive"),
        (lambda **o: recon.denoise(Y, sigma=learnt(0.1), **o), "sigma counts as a constant"),
        (lambda **o: recon.restore(noise(3, 12), Radon((8, 8), 3), (8, 8), sigma=learnt(0.1), **o), "sigma counts"),
        (lambda **o: recon.deblur(Y, learnt(PSF.tolist()), prepare_psf=True, **o), "prepare_psf cannot"),
        (lambda **o: recon.deblur(Y, PSF, max_iter=1, **o), "pilot used up max_iter"),
        (lambda **o: recon.denoise(learnt(Y.tolist()), prior=Denoiser(lambda x, s: np.asarray(x) / 2), **o), "follow"),
    ],
)
def test_what_cannot_be_differentiated_is_an_error(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(differentiable=True)
