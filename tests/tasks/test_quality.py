"""With nothing given but the image and the PSF, the picture is good."""

import numpy as np
import pytest
from scipy import ndimage, signal
from skimage import data, restoration, transform

import recon
from tests.tasks.pictures import colour_photograph, noisy, photograph, psnr, rms

TRUTH = photograph(96)
PSF = np.pad(recon.psf.motion(7, 45), 1) / 2 + recon.psf.gaussian(0.8) / 2
SHOWN = TRUTH[3:-3, 3:-3]
BLURRED = signal.convolve(TRUTH, PSF, "valid")


def test_denoising_beats_tv_at_any_weight():
    y = noisy(TRUTH, 0.1)
    best = max(psnr(restoration.denoise_tv_chambolle(y, w, eps=1e-5), TRUTH) for w in (0.05, 0.06, 0.07, 0.085, 0.1))
    assert psnr(recon.denoise(y, prior="tv").image, TRUTH) > best - 0.3
    assert psnr(recon.denoise(y).image, TRUTH) > best + 0.4


def test_colour_gains_over_its_channels_apart():
    truth = colour_photograph(64)
    y = noisy(truth, 0.1)
    assert psnr(recon.denoise(y).image, truth) > psnr(recon.denoise(y, axes="YXB").image, truth) + 0.5


def test_volume_gains_over_its_slices_apart():
    truth = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((12, 32, 32)), 3) > 0
    y = noisy(ndimage.gaussian_filter(truth * 1.0, 0.7), 0.2)
    volume, slices = (recon.denoise(y, axes=axes).image for axes in ("ZYX", "BYX"))
    assert psnr(volume, noisy(y, -0.2)) > psnr(slices, noisy(y, -0.2)) + 1


def test_deblurring_beats_tv_and_does_not_ring_at_the_border():
    y = noisy(BLURRED, 0.01).astype(np.float32)
    tv = [psnr(recon.deblur(y, PSF, prior="tv", strength=s).image, SHOWN) for s in (0.5, 0.7, 1, 1.4)]
    image, border = recon.deblur(y, PSF).image, np.pad(np.zeros((82, 82), bool), 4, constant_values=True)
    assert psnr(image, SHOWN) > max(tv) + 0.2
    assert psnr(image[border], SHOWN[border]) > psnr(y[border], SHOWN[border]) + 1


def test_automatic_tv_weight_for_deblurring_is_near_the_best_on_average():
    truths = np.stack([TRUTH, colour_photograph(96).mean(2), data.coins()[20:116, 20:116] / 255])
    y = noisy(signal.convolve(truths, PSF[None], "valid"), 0.01).astype(np.float32)
    results = [recon.deblur(y, PSF, axes="BYX", prior="tv", strength=s).image for s in (1, 0.5, 0.7, 1.4, 2)]
    scores = np.array([list(map(psnr, images, truths[:, 3:-3, 3:-3])) for images in results])
    assert np.mean(scores.max(0) - scores[0]) < 0.3


def test_poisson_deblurring_beats_richardson_lucy():
    y, inner = np.random.default_rng(0).poisson(200 * BLURRED) / 200, np.s_[12:-12, 12:-12]
    best = max(psnr(restoration.richardson_lucy(y, PSF, n, clip=False)[inner], SHOWN[inner]) for n in range(1, 30))
    assert psnr(recon.deblur(y, PSF, noise="poisson").image[inner], SHOWN[inner]) > best + 1


@pytest.mark.parametrize("prior", ["auto", "tv"])
def test_bright_square_on_black(prior):
    truth = np.pad(np.full((12, 12), 1000.0), 18)
    y = np.random.default_rng(0).poisson(ndimage.convolve(truth, PSF)).astype(np.float32)
    image = recon.deblur(y, PSF, noise="poisson", prior=prior).image
    assert image.min() >= 0
    assert psnr(image, truth) > psnr(y, truth) + 6


def test_clean_image_is_nearly_unchanged():
    truth = photograph(160)
    assert psnr(recon.denoise(truth).image, truth) > 48


def test_impulse_noise_beats_the_median_filter():
    rng = np.random.default_rng(0)
    y = np.where(rng.random(TRUTH.shape) < 0.2, rng.integers(2, size=TRUTH.shape), TRUTH)
    best = max(psnr(ndimage.median_filter(y, size), TRUTH) for size in (3, 5))
    assert psnr(recon.denoise(y, noise="impulse").image, TRUTH) > best


def test_inpainting_beats_nearest_neighbours():
    mask = np.random.default_rng(0).random(TRUTH.shape) < 0.3
    y = np.where(mask, noisy(TRUTH, 0.01), 0)
    nearest = y[tuple(ndimage.distance_transform_edt(~mask, return_indices=True)[1])]
    assert psnr(recon.inpaint(y, mask).image, TRUTH) > psnr(nearest, TRUTH) + 2


def test_super_resolution_beats_cubic_interpolation():
    y = noisy(transform.downscale_local_mean(TRUTH, 2), 0.01)
    assert psnr(recon.super_resolve(y, 2).image, TRUTH) > psnr(transform.rescale(y, 2, order=3, mode="edge"), TRUTH)


def test_default_deblurring_does_not_suffer_from_a_rough_pilot():
    clean = data.camera()[:176, 64:240] / 255
    y = noisy(ndimage.gaussian_filter(clean, 1.6), 0.01).astype(np.float32)
    default, usual, tight = (
        recon.deblur(y, "gaussian:1.6", data_range=1, **more).image for more in ({}, {"tol": 1e-3}, {"tol": 1e-4})
    )
    assert psnr(default, clean) > psnr(tight, clean) - 0.1 and rms(usual, tight) < 1e-3
