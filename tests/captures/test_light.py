"""Light is kept and is not negative, a PSF that does not fit is named, and what is not picture is left alone."""

import signal
import warnings

import numpy as np
import pytest
from scipy import ndimage
from scipy.signal import fftconvolve
from skimage import data

import recon
from recon.estimate.bars import picture_of
from tests.engine.executors.simulated_cuda import simulate
from tests.tasks.pictures import noisy, psnr

TRUTH = data.camera()[::2, ::2][25:185, 50:210] / 255
HOOK = np.zeros((15, 15))
HOOK[4, 3:12] = HOOK[4:11, 11] = 1 / 15


def sky(side=160):
    """Stars with a power law of brightness, and where the faint ones are."""
    rng = np.random.default_rng(0)
    places, flux = rng.integers(4, side - 4, (2, 220)), 400 * rng.random(220) ** -1.3
    stars = np.zeros((side, side))
    np.add.at(stars, tuple(places), flux)
    return rng.poisson(30 + ndimage.gaussian_filter(stars, 1.0)).astype(np.float32), tuple(places[:, flux < 1000])


@pytest.mark.parametrize("width", [1.0, 1.3, 1.7])
def test_a_psf_that_is_too_wide_costs_no_light_and_no_stars(width):
    y, faint = sky()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = recon.deblur(y, recon.psf.gaussian(width))
    assert result.image.sum() == pytest.approx(y.sum(), rel=0.01) and result.image.min() >= 0
    assert np.mean(ndimage.maximum_filter(result.image, 3)[faint] > 30 + 5 * 30**0.5) > 0.85
    assert result.set_aside.hot <= 2
    if width != 1.3:
        assert any("sharper than this PSF" in str(one.message) for one in caught) == (width > 1)


@pytest.mark.parametrize("prior", ["auto", "tv"])
@pytest.mark.parametrize("task", ["denoise", "deblur"])
def test_a_dim_frame_keeps_its_photons(task, prior):
    light = 6 * (data.hubble_deep_field()[:96, :96].mean(2) / 255 - 0.06).clip(0)
    psf = [recon.psf.gaussian(1.5)] * (task == "deblur")
    y = np.random.default_rng(0).poisson(ndimage.convolve(light, *psf) if psf else light).astype(np.float32)
    both = getattr(recon, task)(np.stack([y, y.T]), *psf, noise="poisson", prior=prior, axes="BYX").image
    assert both.sum((1, 2)) == pytest.approx([y.sum()] * 2, rel=0.015) and both.min() >= 0


@pytest.mark.filterwarnings("ignore:the image is sharper")
def test_a_thin_stack_keeps_its_light_under_a_deep_psf():
    rng, scene = np.random.default_rng(0), np.zeros((5, 64, 64))
    scene[tuple(rng.integers([[0], [12], [12]], [[5], [52], [52]], (3, 25)))] = 4e4
    deep = recon.psf.widefield(na=1.2, wavelength=520, index=1.33, voxel=(0.3, 0.1, 0.1))
    y = rng.poisson(fftconvolve(scene, deep, "same").clip(0)).astype(np.float32)
    result = recon.deblur(y, "widefield:na=1.2,wavelength=520,index=1.33,dxy=0.1,dz=0.3", axes="ZYX")
    assert len(result.psf) == 5 and result.image.min() >= 0
    assert result.image.sum() == pytest.approx(y.sum(), rel=0.25) and result.image.max() > 1.5 * y.max()


def test_a_wrong_psf_is_named_and_the_right_one_is_not():
    y = noisy(ndimage.convolve(TRUTH, HOOK), 0.003)
    with warnings.catch_warnings(action="error"):
        recon.deblur(y, HOOK, max_iter=1)
    for psf, words in ((HOOK[::-1, ::-1], "half a turn"), (recon.psf.disk(9), "sharper than this PSF")):
        with pytest.warns(UserWarning, match=words):
            recon.deblur(y, psf, max_iter=1)


def test_too_many_hot_pixels_are_named():
    y = noisy(ndimage.gaussian_filter(TRUTH, 2), 0.003)
    rng = np.random.default_rng(0)
    y += (rng.random(y.shape) < 0.06) * rng.uniform(0.1, 0.3, y.shape)
    with pytest.warns(UserWarning, match="too many to set aside"):
        recon.deblur(y, "gaussian:2", noise=recon.noise.Gaussian(0.003), max_iter=1)


def test_a_crowd_of_stars_is_not_taken_for_hot_pixels():
    rng = np.random.default_rng(0)
    stars = (rng.random((160, 160)) < 0.01) * rng.uniform(0.3, 1, (160, 160))
    y, noise = noisy(ndimage.gaussian_filter(stars, 0.5), 0.01), recon.noise.Gaussian(0.01)
    with pytest.warns(UserWarning, match="too many to set aside"):
        assert recon.deblur(y, "gaussian:1.2", noise=noise, max_iter=1).set_aside.hot == 0
    spikes = noisy(stars, 0.01)
    assert recon.deblur(spikes, "gaussian:1.2", noise=noise, max_iter=1).set_aside.hot > 0.9 * np.count_nonzero(stars)


def test_a_bead_stack_gets_the_model_error_that_its_slices_hide():
    radius = np.linalg.norm(np.indices((24, 48, 48)).T - (12, 24, 24), axis=-1).T
    y = noisy(ndimage.gaussian_filter(1.0 * (abs(radius - 3) < 1), (1.8, 1.3, 1.3)), 1e-4)
    result = recon.deblur(y, recon.psf.gaussian((2, 1.3, 1.3), 3), axes="ZYX", max_iter=1)
    assert result.noise.model_error > 2e-4


@pytest.mark.parametrize(("colour", "bars"), [(0.0, [(20, 20), (0, 0)]), (1.0, [(6, 0), (9, 14)])])
def test_bars_cost_nothing_and_stay(colour, bars):
    y = noisy(ndimage.convolve(TRUTH, HOOK), 0.005)
    framed, inside = np.pad(y, bars, constant_values=colour), np.pad(np.ones(y.shape, bool), bars)
    image = recon.deblur(framed, HOOK).image
    assert (image[~inside] == colour).all()
    assert psnr(image[inside].reshape(y.shape), TRUTH) > psnr(recon.deblur(y, HOOK).image, TRUTH) - 0.5


def test_a_dark_ground_is_no_bar():
    y = ndimage.gaussian_filter(np.pad(TRUTH, 30), 2).round(2)
    assert picture_of(y.__getitem__, y.shape) == (slice(0, 220), slice(0, 220))


def test_bars_and_light_on_the_simulated_gpu():
    y = np.pad(sky()[0][:64, :64], [(8, 8), (0, 0)])
    with simulate():
        found = recon.deblur(y, "gaussian:1.2", device="cuda").image
    assert psnr(found / y.max(), recon.deblur(y, "gaussian:1.2").image / y.max()) > 55 and not found[:8].any()


def test_the_order_of_frames_does_not_matter():
    psfs = [recon.psf.motion(9, 0), recon.psf.motion(5, 60), recon.psf.motion(9, 90)]
    rng = np.random.default_rng(0)
    frames = [ndimage.convolve(TRUTH[:64, :64], psf) + 0.01 * rng.standard_normal((64, 64)) for psf in psfs]
    forth, back = (recon.deblur_frames(frames[::step], psfs[::step]).image for step in (1, -1))
    np.testing.assert_allclose(forth, back, atol=1e-6)


def test_ctrl_c_is_not_silent():
    with pytest.warns(UserWarning, match="Ctrl-C"):
        result = recon.deblur(TRUTH, HOOK, sigma=0.01, callback=lambda _: signal.raise_signal(signal.SIGINT))
    assert result.status == "interrupted"


def test_the_error_counts_how_far_the_correction_of_light_has_moved_the_result():
    light = 6 * (data.hubble_deep_field()[:64, :64].mean(2) / 255 - 0.06).clip(0)
    y = np.random.default_rng(0).poisson(light).astype(np.float64)
    result = recon.denoise(y, noise="poisson", prior="tv", tol=1e-4)
    minimiser = recon.denoise(y, noise="poisson", prior="tv", weight=result.weight, tol=1e-6).image
    distance = np.sqrt(np.mean((result.image - minimiser) ** 2)) / np.ptp(y)
    assert distance > 5e-4 and result.error == pytest.approx(distance, abs=2e-4)


def fibres(shape, seed):
    """Bright curves on a black ground, as a stain shows them."""
    rng = np.random.default_rng(seed)
    field, regions = (ndimage.gaussian_filter(rng.normal(size=shape), width) for width in (4, 10))
    truth = ndimage.gaussian_filter(((abs(field) < 0.08 * field.std()) & (regions > 0)).astype(float), 1.2)
    return truth / truth.max()


def photons_of(light, peak=1000):
    return (np.random.default_rng(0).poisson(peak * light) / peak).astype(np.float32)


@pytest.mark.filterwarnings("ignore:the image is sharper")
@pytest.mark.parametrize("seed", range(3))
def test_a_psf_far_too_wide_does_not_break_a_dark_picture_into_specks(seed):
    y = photons_of(ndimage.gaussian_filter(truth := fibres((128, 128), seed), 1.5))
    assert psnr(recon.deblur(y, "gaussian:2.5").image, truth) > psnr(y, truth) - 0.5


@pytest.mark.filterwarnings("ignore:the image is sharper")
def test_a_psf_with_too_much_haze_does_not_break_a_stack_into_specks():
    optics = {"na": 1.2, "wavelength": 520, "index": 1.33, "voxel": (0.3, 0.1, 0.1), "shape": (5, 21, 21)}
    truth = fibres((5, 64, 64), 0)
    y = photons_of(ndimage.convolve(truth, recon.psf.confocal(**optics, excitation=488, pinhole=2)))
    assert psnr(recon.deblur(y, recon.psf.widefield(**optics), axes="ZYX").image, truth) > psnr(y, truth)


@pytest.mark.filterwarnings("ignore:the image is sharper")
def test_doubtful_photon_noise_is_not_taken_from_the_dark_ground_alone(monkeypatch):
    monkeypatch.setattr("recon.estimate.sensor._UNSURE", 0.0)
    light = 0.01 + ndimage.gaussian_filter(fibres((128, 128), 0), 1.5)
    found = recon.deblur(photons_of(light), "gaussian:1.5").noise.of_sensor
    assert found.sigma == pytest.approx((light.mean() / 1000) ** 0.5, rel=0.3)
    assert found.curve.gain == pytest.approx(1 / 1000, rel=0.3)
