import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import recon
from tests.tasks.pictures import colour_photograph, noisy, photograph

PICTURE = photograph(160)


@pytest.mark.parametrize("sigma", [0.02, 0.1, 0.4])
@pytest.mark.parametrize(
    ("image", "axes"), [(PICTURE, "YX"), (colour_photograph(110), "YXC"), (np.stack([photograph(32)] * 20), "ZYX")]
)
def test_gaussian(image, axes, sigma):
    image = ndimage.gaussian_filter(image, [0.8 * (axis in "YX") for axis in axes])  # less the camera's own noise
    assert recon.estimate_noise(noisy(image, sigma), axes) == pytest.approx(sigma, rel=0.1)


def test_each_image_of_a_batch_has_its_own_level():
    batch = np.stack([noisy(PICTURE, 0.03), 100 * noisy(PICTURE, 0.1)])
    assert recon.estimate_noise(batch, "BYX") == pytest.approx([0.03, 10], rel=0.1)


def test_padding_and_clipping_do_not_hide_the_noise():
    assert recon.estimate_noise(np.pad(noisy(PICTURE, 0.05), 60)) == pytest.approx(0.05, rel=0.1)
    assert recon.estimate_noise(noisy(PICTURE, 0.1).clip(0, 1)) == pytest.approx(0.1, rel=0.1)


def test_drawings_have_no_noise():
    assert recon.estimate_noise(data.shepp_logan_phantom()) < 1e-3
    assert recon.estimate_noise(data.horse()) < 1e-3
    assert recon.estimate_noise(np.add.outer(np.arange(40.0), np.arange(50.0))) < 0.05


@pytest.mark.parametrize("peak", [1, 20, 500])
def test_poisson_gain_is_found(peak):
    y = np.random.default_rng(0).poisson(peak * PICTURE) / peak
    given = recon.denoise(y, noise="poisson", gain=1 / peak, prior="tv", max_iter=1).sigma
    assert recon.estimate_noise(y, noise="poisson") == pytest.approx(given, rel=0.1)
    assert given == pytest.approx(np.sqrt(np.average(PICTURE, weights=PICTURE) / peak), rel=0.05)


@pytest.mark.parametrize("share", [0.1, 0.3])
def test_impulse_share(share):
    rng = np.random.default_rng(0)
    y = np.where(rng.random(PICTURE.shape) < share, rng.integers(2, size=PICTURE.shape), PICTURE)
    assert recon.estimate_noise(y, noise="impulse") == pytest.approx(share, abs=0.05)
