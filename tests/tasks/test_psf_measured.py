"""Preparing pictures of beads, and the warning for a PSF that was not prepared."""

import numpy as np
import pytest
import torch
from scipy import ndimage, signal
from skimage import draw

import recon
from recon import psf
from recon.tasks.psf import normalized, same_size
from tests.tasks.pictures import asymmetric, noisy, photograph, psnr

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def spot(centre=(25, 38), width=2.0, shape=(64, 64), peak=20000):
    return peak * np.exp(-0.5 * sum(((i - c) / width) ** 2 for i, c in zip(np.indices(shape), centre, strict=True)))


def camera(light, offset=100):
    rng = np.random.default_rng(0)
    return rng.poisson(light) + rng.normal(offset, 3, light.shape)


def misplaced(kernel, truth):
    """The share of the light that is in the wrong place."""
    first, second = same_size([kernel, truth / truth.sum()])
    return abs(first - second).sum() / 2


def shake(seed, size=25):
    path = np.random.default_rng(seed).standard_normal((2, 300)).cumsum(1).cumsum(1)
    path -= path.mean(1, keepdims=True)
    kernel = np.zeros((size, size))
    np.add.at(kernel, tuple(np.rint(path / abs(path).max() * (size // 2 - 2)).astype(int) + size // 2), 1)
    kernel = ndimage.gaussian_filter(kernel, 0.6, radius=2)
    return kernel / kernel.sum()


def with_hot_pixels(picture):
    picture[5, 5:7] = picture[28, 42] = picture[63, 0] = 60000
    return picture


GRAIN = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 20, (64, 64)), 1)
PICTURES = {
    "offset": camera(spot()),
    "no noise": spot() + 100,
    "offset removed": camera(spot(), 0),
    "clipped at zero": camera(spot(), 0).clip(0),
    "sparse counts": np.random.default_rng(0).poisson(spot() + 0.05),
    "grain": spot() + 100 + GRAIN,
    "tilted": camera(spot()) + np.linspace(0, 60, 64),
    "padded": np.pad(camera(spot()), 9),
    "tight crop": camera(spot((7, 7), shape=(15, 15))),
    "hot pixels": with_hot_pixels(camera(spot())),
    "near an edge": camera(spot((3, 30))),
    "near a corner": camera(spot((5, 5))),
    "for an FFT": np.fft.ifftshift(camera(spot((32, 32)))),
    "clean, for an FFT": np.fft.ifftshift(spot((32, 32))),
    "clean, off centre": spot((30, 33)),
    "uint16": camera(spot()).astype(np.uint16),
    "tensor": torch.tensor(camera(spot()), dtype=torch.float32, requires_grad=True),
}


@pytest.mark.parametrize("name", PICTURES)
def test_prepared_bead_is_its_gaussian(name):
    kernel = psf.prepare(PICTURES[name])
    assert kernel.dtype == np.float64 and kernel.min() >= 0 and kernel.sum() == pytest.approx(1)
    assert all(n % 2 and n < 25 for n in kernel.shape)
    assert misplaced(kernel, spot((12, 12), shape=(25, 25))) < 0.012
    normalized(kernel, 2)


def test_a_bead_on_coarse_pixels_is_not_a_hot_pixel():
    assert misplaced(psf.prepare(camera(spot(width=0.5))), spot((3, 3), 0.5, (7, 7))) < 0.01


@pytest.mark.parametrize("other", [spot((39, 30), peak=12000), spot((0, 10), peak=30000)])
def test_a_second_bead_is_left_out(other):
    with pytest.warns(UserWarning, match="several beads"):
        kernel = psf.prepare(camera(spot() + other))
    assert misplaced(kernel, psf.gaussian(2)) < 0.012


def test_saturation_is_announced():
    with pytest.warns(UserWarning, match="saturated"):
        psf.prepare(camera(spot()).clip(0, 4095))


@pytest.mark.parametrize("wrapped", [False, True])
def test_faint_cones_are_kept(wrapped):
    truth = psf.widefield(na=1.2, wavelength=520, index=1.333, voxel=(0.25, 0.1, 0.1), shape=(25, 49, 49))
    light = truth * (1000 / truth.max())
    assert light[light > 3 * 3].sum() < 0.5 * light.sum()  # what a threshold at three deviations would keep
    stack = camera(light)
    stack[:, 7, 9] += 5000
    kernel = psf.prepare(np.fft.ifftshift(stack) if wrapped else stack)
    assert kernel[tuple(n // 2 for n in kernel.shape)] == pytest.approx(truth.max(), rel=0.12)
    assert misplaced(kernel, truth) < 0.2


CLEAN = {
    **{f"shake {seed}": shake(seed) for seed in range(6)},
    "narrow rough shake": ndimage.gaussian_filter(np.pad(psf.motion(21, 8), 2), 0.6, radius=2)
    * np.random.default_rng(0).uniform(0.5, 1.5, np.add(psf.motion(21, 8).shape, 4)),
    "box": np.full((11, 11), 1 / 121),
    "padded box": np.pad(np.full((11, 11), 1 / 121), 7),
    "disk": psf.disk(7.3),
    "diagonal": psf.motion(15, 45),
    "airy": psf.airy(3),
    "cut Gaussian": spot((7, 7), 5, (15, 15)),
    "cut Gaussian between pixels": spot((5.3, 4.8), 2.5, (11, 11)),
    "impulse": np.pad([[1.0]], 8),
    "widefield": psf.widefield(na=1.3, wavelength=500, index=1.5, voxel=(0.3, 0.1, 0.1), shape=(9, 21, 21)),
}


@pytest.mark.parametrize("name", CLEAN)
def test_clean_psf_survives_and_gets_no_warning(name):
    kernel = CLEAN[name] / CLEAN[name].sum()
    normalized(kernel, kernel.ndim)
    assert misplaced(psf.prepare(kernel), kernel) < 1e-6


def test_shake_is_taken_out_of_the_corner():
    assert misplaced(psf.prepare(np.fft.ifftshift(np.pad(shake(0), (20, 19)))), shake(0)) < 1e-6


def test_unusual_kernels_get_no_warning():
    streak = np.pad(np.full((1, 15), 1 / 15), [(14, 14), (14, 0)])  # it starts at the centre
    for kernel in (streak, np.eye(21) / 21, asymmetric(7, 7), asymmetric(3, 4), asymmetric(5, 5, 5), np.ones((1, 1))):
        normalized(kernel, kernel.ndim)


@pytest.mark.parametrize(
    ("picture", "flaw"),
    [
        (camera(spot((32, 32))), "background makes up 4"),
        (spot((32, 32)) + 100, "background makes up 4"),
        (camera(spot((8, 16, 16), shape=(17, 33, 33))), "background"),
        (camera(spot((32, 32), peak=1000), 0), "noise floor"),
        (camera(spot((32, 32), peak=1000), 0).clip(0), "noise floor"),
        (np.fft.ifftshift(spot((32, 32))), "corner"),
        (np.fft.ifftshift(psf.gaussian(1, 3)), "corner"),
        (spot((12, 32)), "20 pixels off centre"),
    ],
)
def test_unprepared_psf_is_announced_and_kept(picture, flaw):
    given = picture / picture.sum()
    with pytest.warns(UserWarning, match=f"{flaw}.*--prepare-psf.*recon.psf.prepare"):
        kernel = normalized(given, given.ndim)
    np.testing.assert_allclose(kernel, given, rtol=1e-12)


@pytest.mark.parametrize(
    ("picture", "cause"),
    [
        (np.zeros((9, 9)), "every value is 0"),
        (np.full((9, 9), 100), "every value is 100"),
        (camera(np.zeros((64, 64))), "stands out of the noise"),
        (with_hot_pixels(camera(np.zeros((64, 64)))), "stands out of the noise"),
        (camera(spot((0, 30))), "cut by the edge"),
        (30000 - camera(spot()), "no bead"),
        (photograph(64), "no bead"),
        (np.ones(9), "YX or ZYX"),
        (np.full((9, 9), np.nan), "NaN"),
        (np.broadcast_to(0.0, (512, 512, 512)), "crop it"),
    ],
)
def test_no_bead(picture, cause):
    with pytest.raises(ValueError, match=cause):
        psf.prepare(picture)


def test_deblurring_with_a_prepared_bead():
    truth = photograph(64)
    y = noisy(signal.convolve(truth, psf.gaussian(1.5), "valid"), 0.005)
    restored = recon.deblur(y, psf.prepare(camera(spot(width=1.5, peak=3000))), prior="tv", weight=5e-4).image
    assert psnr(restored, truth[6:-6, 6:-6]) > psnr(y, truth[6:-6, 6:-6]) + 2


@pytest.mark.parametrize("seed", range(4))
def test_the_bright_points_of_a_light_trail_are_no_hot_pixels(seed):
    rng, trail = np.random.default_rng(seed), np.zeros((41, 41))
    trail[draw.line(12, 10, 28, 30 - 5 * seed)] = 1
    trail *= np.where(rng.random(trail.shape) < 0.2, rng.uniform(4, 12, trail.shape), 1)
    picture = trail / trail.max() + 0.05 + 0.002 * rng.standard_normal(trail.shape)
    picture[3, 35] = 2
    found = recon.psf.prepare(picture)
    assert signal.correlate(found, trail).max() > 0.995 * np.linalg.norm(found) * np.linalg.norm(trail)
