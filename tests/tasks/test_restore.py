"""``recon.restore``: data of any shape, units that make no difference, and its automatic choices."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from skimage import data, transform

import recon
from recon.app.run.methods.baselines import invert
from recon.operators import FourierSampling, Identity, Radon, Wrapped
from recon.tasks.scanners import mri
from tests.engine.examples import dense, minimise, picture, rms, total_variation
from tests.engine.executors.simulated_cuda import simulate
from tests.operators.catalogue import noise

SIZE = (9, 8)
OPERATORS = {
    "sinogram": Radon(SIZE, 7),
    "samples": mri(SIZE, 2, coils=0),
    "coils": mri(SIZE, 2, coils=2),
    "vector": Wrapped(lambda x: 2 * x.flatten(-2).diff() + x.flatten(-2)[..., 1:], SIZE),
}
TV = {"prior": "tv", "weight": 0.05, "tol": 1e-5}


@pytest.mark.parametrize("name", OPERATORS)
def test_data_of_any_shape_give_cvxpys_minimiser(name):
    operator, x = OPERATORS[name], cp.Variable(SIZE)
    y = operator(picture(SIZE)).numpy()
    minimise(cp.sum_squares(dense(operator, SIZE) @ cp.vec(x, "C") - y.ravel()) / 2 + 0.05 * total_variation(x))
    result = recon.restore(y, operator, SIZE, **TV)
    assert rms(result.image, x.value) < 1e-4 and result.weight == pytest.approx(0.05)


def test_batches_colours_complex_data_and_a_device():
    operator = OPERATORS["coils"]
    y = operator(torch.stack([picture(SIZE, seed=seed) for seed in range(3)]))
    options = TV | {"tol": 1e-3}
    alone = torch.stack([recon.restore(row, operator, SIZE, **options).image for row in y])
    brief = {"prior": "tv", "max_iter": 3}
    with simulate():
        there = recon.restore(y[0].to("cuda"), operator, SIZE, **brief).image.cpu()
    assert rms(there, recon.restore(y[0], operator, SIZE, **brief).image) < 1e-6
    for found in (
        recon.restore(torch.view_as_complex(y)[:, None], operator, SIZE, **options).image[:, 0],
        recon.restore(torch.view_as_complex(y).numpy(), operator, SIZE, axes="BYX", **options).image,
        np.moveaxis(recon.restore(y.movedim(0, -1).numpy(), operator, SIZE, **options).image, -1, 0),
    ):
        assert found.shape == alone.shape and rms(found, alone) < 1e-3


@pytest.mark.parametrize("operator", [Radon(SIZE, 12), FourierSampling(np.ones((4, *SIZE)))])
def test_a_volume(operator):
    x = picture(SIZE, noise=0).expand(4, *SIZE)
    assert rms(recon.restore(operator(x), operator, x.shape, prior="tv", weight=1e-3).image, x) < 0.01


def scan(name, side):
    x = torch.tensor(transform.resize(data.camera(), (side, side))).float()
    operator, sigma = {"identity": (Identity(), 0.1), "radon": (Radon(x.shape, 40), 0.4), "mri": (mri(x.shape), 0.02)}[
        name
    ]
    return x, operator, operator(x) + sigma * noise(*operator(x).shape).float(), sigma


@pytest.mark.parametrize("name", ["identity", "radon", "mri"])
def test_the_units_of_the_data_make_no_difference(name):
    x, operator, y, _ = scan(name, 24)
    plain = recon.restore(y, operator, x.shape)
    for c in (1e-6, 1e6):
        scaled = recon.restore(c * y, c * operator, x.shape)
        assert rms(scaled.image, plain.image) < 1e-4
        assert (scaled.sigma, scaled.weight) == pytest.approx((c * plain.sigma, c * plain.weight), rel=1e-3)


@pytest.mark.parametrize(("name", "baseline"), [("radon", "fbp"), ("mri", "zero_filling")])
def test_the_automatic_weight_is_near_the_best_and_beats_the_baseline(name, baseline):
    x, operator, y, sigma = scan(name, 64)
    result = recon.restore(y, operator, x.shape, prior="tv")
    others = [recon.restore(y, operator, x.shape, prior="tv", weight=f * result.weight).image for f in (0.5, 2)]
    assert result.sigma == pytest.approx(sigma, rel=0.25)
    assert rms(result.image, x) < 10 ** (0.5 / 20) * min(rms(image, x) for image in others)
    assert 1.3 * rms(result.image, x) < rms(invert(baseline, y.numpy(), "YX", operator, {}), x) < 0.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A: recon.restore(np.ones((13, 7)), A, SIZE), r"data of shape \(7, 13\), but y has shape \(13, 7\)"),
        (lambda A: recon.restore(np.ones((2, 7, 13)), A, SIZE), "axes='BYX'"),
        (lambda A: recon.restore(np.ones((7, 13)), A, (8, 8)), r"ends in \(9, 8\)"),
        (lambda A: recon.restore(np.ones((7, 13)), A, 8), "2 or 3 positive integers"),
        (lambda A: recon.restore(np.ones((1, 7, 13)), A, SIZE, axes="ZYX"), "does not go with"),
        (lambda A: recon.restore(np.full((7, 13), np.nan), A, SIZE), "NaN"),
        (lambda A: recon.restore(np.ones((7, 13)), 0 * A, SIZE), "only zeros"),
        (lambda A: recon.restore(np.ones(72), Wrapped(torch.flatten, SIZE), SIZE), "keep the batch and channel axes"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(OPERATORS["sinogram"])


def test_data_of_zeros_give_zeros():
    assert not recon.restore(np.zeros((7, 13)), OPERATORS["sinogram"], SIZE).image.any()
