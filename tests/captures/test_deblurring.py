"""Each way in which a real capture departs from a blur plus white noise, in grey, in colour and in 3-D."""

import dataclasses
import warnings
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import ndimage, signal
from skimage import data

import recon
from recon.app.run.config import captures
from tests.engine.executors.simulated_cuda import DEVICE, simulate
from tests.noise.scenes import cells, counted, gain, grain, photograph
from tests.tasks import dense
from tests.tasks.pictures import asymmetric, noisy, psnr, rms

RNG = np.random.default_rng
SHAKE = recon.psf.motion(9, 35)
KINDS = {
    "grey": (data.camera()[60:188, 180:308] / 255, "YX", recon.psf.gaussian(1.4)),
    "colour": (data.astronaut()[40:168, 160:288] / 255, "YXC", recon.psf.disk(2.5)),
    "volume": (0.1 + 0.8 * cells((16, 48, 48)), "ZYX", recon.psf.gaussian([1.2, 1.1, 1.1])[2:-2]),
}
each_kind = pytest.mark.parametrize("kind", KINDS)


def blurred(scene, psf):
    """The scene goes on past the frame in a way that recon is not told."""
    psf = psf / psf.sum()
    return ndimage.convolve(scene, psf.reshape(psf.shape + (1,) * (scene.ndim - psf.ndim)), mode="mirror")


def deblur(y, psf, axes=None, **options):
    result = recon.deblur(y.astype(np.float32), psf / psf.sum(), axes=axes, **options)
    assert result.converged
    return result


def scattered(shape, count, seed=0):
    marks = np.zeros(shape, bool)
    marks.flat[RNG(seed).choice(marks.size, count, replace=False)] = True
    return marks


@each_kind
def test_photon_counts_over_an_offset(kind):
    scene, axes, psf = KINDS[kind]
    light = 150 * cells(scene.shape[: psf.ndim])
    light = light[..., None] * [1, 0.9, 0.8] if kind == "colour" else light
    y = counted(blurred(light, psf), 1, 100, 1.5)
    result = deblur(y, psf, axes)
    assert gain(result, y, light + 100) > 3 and result.image.min() > 95


@pytest.mark.parametrize("kind", ["grey", "colour"])
def test_jpeg(kind):
    truth, axes, psf = KINDS[kind]
    y = captures.jpeg(noisy(blurred(truth, psf), 0.002), 70)
    assert gain(deblur(y, psf, axes), y, truth) > 1.2


@each_kind
def test_grain_is_whitened(kind):
    truth, axes, psf = KINDS[kind]
    truth = truth if kind == "volume" else photograph(160, kind == "colour")
    y = blurred(truth, psf) + grain(truth.shape, [0.8 * (axis in "YX") for axis in axes], 0.025)
    result = deblur(y, psf, axes, prior="frame")
    plain = deblur(y, psf, axes, prior="frame", noise=dataclasses.replace(result.noise, whitening=None))
    assert min(gain(result, y, truth), gain(deblur(y, psf, axes), y, truth)) > max(gain(plain, y, truth), 1.5)


def test_a_wrong_psf_raises_the_level_and_an_exact_one_does_not():
    truth = data.camera()[40:232, 150:342] / 255
    psf = np.pad(recon.psf.disk(4), 1)
    y = noisy(blurred(truth, psf * np.exp(0.4 * RNG(0).standard_normal(psf.shape))), 0.001)
    result = deblur(y, psf)
    assert result.sigma > 0.003 and gain(result, y, truth) > gain(deblur(y, psf, sigma=0.001), y, truth) + 2
    assert deblur(noisy(blurred(truth, psf), 0.005), psf).sigma == pytest.approx(0.005, rel=0.15)


@each_kind
def test_clipped_highlights(kind):
    scene, axes, psf = KINDS[kind]
    psf = psf if kind == "volume" else SHAKE
    highlights = ndimage.binary_dilation(scattered(scene.shape[: psf.ndim], 6))
    scene = 0.6 * scene + 25 * (highlights[..., None] if kind == "colour" else highlights)
    y, truth = noisy(blurred(scene, psf), 0.005).clip(0, 1), scene.clip(0, 1)
    result = deblur(y, psf, axes)
    assert result.set_aside.saturation == 1 and result.set_aside.clipped >= (y == 1).sum() > 0
    ignored = deblur(y, psf, axes, saturation="none")
    seen = y < 1  # how wide a highlight was, within its clipped halo, no method can tell
    found, blind = (gain(image.clip(0, 1)[seen], y[seen], truth[seen]) for image in (result.image, ignored.image))
    assert found > max(blind, 1) + 1


def test_clipped_pixels_and_a_mask_against_cvxpy():
    psf, valid = asymmetric(3, 3), ~scattered((8, 8), 6)
    y = ndimage.convolve(RNG(1).random((8, 8)), psf, mode="wrap").clip(0, 0.6)
    blur, x = dense.matrix(lambda x: ndimage.convolve(x, psf, mode="wrap"), y.shape), cp.Variable(64)
    residual, clipped = blur @ x - y.ravel(), (y == 0.6).ravel()
    data_term = cp.sum_squares(residual[valid.ravel() & ~clipped]) + cp.sum_squares(
        cp.neg(residual[valid.ravel() & clipped])
    )
    variation = cp.sum(cp.norm(cp.vstack(dense.gradients([x], y.shape)), 2, axis=0))
    expected = dense.minimise(data_term / 2 + 0.02 * variation, x).reshape(8, 8)
    options = {"boundary": "periodic", "prior": "tv", "weight": 0.02, "tol": 1e-7}
    assert rms(recon.deblur(y, psf, mask=valid, saturation=0.6, **options).image, expected) < 1e-4


@each_kind
def test_hot_pixels_and_cosmic_rays(kind):
    truth, axes, psf = KINDS[kind]
    truth = 0.3 * truth
    clean, hits = noisy(blurred(truth, psf), 0.003), scattered(truth.shape, 10)
    hits[(8,) * (kind == "volume") + (np.arange(20, 28), np.arange(30, 38))] = True
    result = deblur(np.where(hits, 1.0, clean), psf, axes)
    np.testing.assert_array_equal(result.set_aside.where == 2, hits)
    assert result.set_aside.hot == hits.sum() and not result.set_aside.clipped
    assert psnr(result.image, truth) > psnr(deblur(clean, psf, axes).image, truth) - 0.3


@each_kind
def test_stars_are_kept_and_leave_the_sky_alone(kind):
    scene, axes, psf = KINDS[kind]
    stars = np.zeros(scene.shape[: psf.ndim], bool)
    stars[(8,) * (kind == "volume") + ([12, 36], [14, 33])] = True
    near = ndimage.maximum_filter(stars, [5, 15, 15][-psf.ndim :] if kind != "volume" else 15)
    sky = 200 + 150 * scene
    y = counted(blurred(sky + 3e5 * (stars[..., None] if kind == "colour" else stars), psf), 1, 0, 0)
    result = deblur(y, psf, axes)
    assert not result.set_aside.hot and result.image.min() >= 0
    assert result.image[near].min() > 0.6 * sky.min()
    assert (result.image - sky)[near].sum() == pytest.approx(
        (y - sky)[near].sum(), rel=0.2 if kind == "volume" else 0.05
    )
    assert result.image.max() > 2 * y.max() and gain(result.image[~near], y[~near], sky[~near]) > 1


@each_kind
def test_a_masked_margin(kind):
    truth, axes, psf = KINDS[kind]
    rows, columns = np.indices(truth.shape[: psf.ndim])[-2:]
    valid, clean = columns > rows / 3, noisy(blurred(truth, psf), 0.01)
    y = np.where(valid[..., None] if kind == "colour" else valid, clean, np.nan)
    result = deblur(y, psf, axes, mask=valid)
    assert result.set_aside.masked == np.isnan(y).sum()
    assert psnr(result.image[valid], truth[valid]) > psnr(deblur(clean, psf, axes).image[valid], truth[valid]) - 0.7
    with pytest.raises(ValueError, match="mask="):
        deblur(y, psf, axes)


@pytest.mark.parametrize("task", ["frames", "varying", "super_resolve"])
def test_every_task_with_a_blur_sets_pixels_aside(task):
    truth, _, psf = KINDS["grey"]
    clean = blurred(0.5 * truth, psf)
    clean = noisy(clean.reshape(64, 2, 64, 2).mean((1, 3)) if task == "super_resolve" else clean, 0.004)
    valid = ~scattered(clean.shape, 30, seed=1)
    y = np.where(valid, np.where(scattered(clean.shape, 5), 3.0, clean), np.nan).astype(np.float32)
    result = {
        "frames": lambda: recon.deblur_frames([y, y], [psf, psf], mask=valid),
        "varying": lambda: recon.deblur_varying(y, [[psf, psf]], mask=valid),
        "super_resolve": lambda: recon.super_resolve(y, 2, psf, mask=valid),
    }[task]()
    assert (result.set_aside.masked, result.set_aside.hot) == (30, 5)
    assert psnr(result.image, 0.5 * truth) > psnr(blurred(0.5 * truth, psf), 0.5 * truth) + 1.5


def test_a_weight_alone_sets_nothing_aside():
    truth, _, psf = KINDS["grey"]
    y = np.where(scattered(truth.shape, 20), 5.0, blurred(truth, psf))
    assert recon.deblur(y, psf, prior="tv", weight=0.01, max_iter=2).set_aside.where is None


@pytest.mark.parametrize("sigma", [None, 0.004])
def test_srgb(sigma):
    truth = KINDS["colour"][0]
    light = blurred(np.where(truth <= 0.04045, truth / 12.92, ((truth + 0.055) / 1.055) ** 2.4), SHAKE)
    y = noisy(np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055), 0.004)
    assert psnr(deblur(y, SHAKE, light="srgb", sigma=sigma).image, truth) > psnr(deblur(y, SHAKE).image, truth) + 2
    with pytest.raises(ValueError, match="white at 1"):
        deblur(255 * y, SHAKE, light="srgb")


@pytest.mark.parametrize("boundary", ["unknown", "reflect", "periodic"])
def test_each_channel_has_its_own_psf(boundary):
    """Plain TV couples no channels, so each is its own problem."""
    psfs = [recon.psf.gaussian(0.6), recon.psf.disk(2), recon.psf.gaussian([0.5, 0.6])]
    y, options = KINDS["colour"][0][:20, :24], {"boundary": boundary, "prior": "tv", "weight": 0.01, "tol": 1e-5}
    apart = np.stack([recon.deblur(y[..., c], psfs[c], **options).image for c in range(3)], -1)
    assert rms(recon.deblur(y, psfs, **options).image, apart) < 1e-3
    assert rms(recon.deblur(y, np.stack(psfs, -1), **options).image, apart) < 1e-3
    with pytest.raises(ValueError, match="2 PSFs for 3"):
        recon.deblur(y, psfs[:2])


def test_zero_padding_changes_nothing():
    y = noisy(blurred(KINDS["grey"][0][:40, :40], SHAKE), 0.01)
    np.testing.assert_array_equal(deblur(y, np.pad(SHAKE, 30)).image, deblur(y, SHAKE).image)


def test_an_unconverged_end_is_said_unless_it_was_asked_for():
    y = noisy(KINDS["grey"][0][:12, :12], 0.05).astype(np.float32)
    with pytest.warns(UserWarning, match="stalled|max_iter"):
        assert not recon.denoise(y, prior="tv", tol=1e-12).converged
    with warnings.catch_warnings(action="error"):
        assert not recon.deblur(y, SHAKE, prior="frame", max_iter=2).converged


def test_chosen_effort_costs_little_and_reports_its_error():
    truth = KINDS["grey"][0]
    y = noisy(blurred(truth, SHAKE), 0.005)
    quick, close = deblur(y, SHAKE, prior="frame"), deblur(y, SHAKE, prior="frame", tol=1e-3)
    assert quick.iterations < 0.6 * close.iterations and close.error <= 1e-3 < quick.error
    assert psnr(quick.image, truth) > psnr(close.image, truth) - 0.2


def test_progress_bar(capsys):
    y = noisy(blurred(KINDS["grey"][0][:40, :40], SHAKE), 0.01)
    np.testing.assert_array_equal(
        deblur(y, SHAKE, prior="frame", progress=True).image, deblur(y, SHAKE, prior="frame").image
    )
    last = capsys.readouterr().err.split("\r")[-1]
    assert "100%" in last and "stage 3 of 3" in last


def test_these_terms_keep_the_fused_path(monkeypatch):
    from recon.engine.iterations.term_state import TermState

    truth, _, psf = KINDS["grey"]
    y = (blurred(1.3 * truth, psf) + grain(truth.shape, 0.8, 0.02)).clip(0, 1)
    monkeypatch.setattr(TermState, "update", None)
    assert deblur(y, psf, mask=~scattered(y.shape, 9), prior="tv").set_aside.clipped


def test_simulated_device():
    truth, _, psf = KINDS["grey"]
    y = counted(blurred(200 * truth[:64, :64] + 1e5 * scattered((64, 64), 1, seed=2), psf), 1, 100, 1).clip(0, 3000)
    y[20, 50] = 2500
    options = {"mask": ~scattered(y.shape, 9), "saturation": 3000.0, "max_iter": 12, "prior": "tv"}
    expected = recon.deblur(y, psf, **options)
    with simulate():
        found = recon.deblur(torch.tensor(y).to(DEVICE), psf, **options)
        assert str(found.set_aside) == str(expected.set_aside) and found.set_aside.hot == 1
        assert rms(found.image.cpu().numpy(), expected.image) < 1e-3 * np.ptp(y)


def random_capture(seed):
    rng = RNG(seed)
    source = [data.camera, data.astronaut, data.coffee, data.coins, data.text, data.chelsea, data.brick][seed % 7]()
    top, left = (rng.integers(length - 120) for length in source.shape[:2])
    scene = source[top : top + 120, left : left + 120] / 255 * rng.choice([1, 1, 1.6])
    psf = [
        recon.psf.gaussian(rng.uniform(0.5, 2.4)),
        recon.psf.disk(rng.uniform(1, 5)),
        recon.psf.motion(rng.uniform(3, 15), rng.uniform(0, 180)),
    ][rng.integers(3)]
    psf = np.pad(psf, [((25 - length) // 2,) * 2 for length in psf.shape])
    clean, level = (
        signal.fftconvolve(scene, psf[..., None] if scene.ndim == 3 else psf, "valid"),
        10 ** rng.uniform(-3, -1.2),
    )
    y = [
        lambda: noisy(clean, level, seed),
        lambda: clean + grain(clean.shape, [rng.uniform(0.5, 1.1)] * 2 + [0] * (clean.ndim - 2), level, seed),
        lambda: counted(clean.clip(0) / (2 * level**2), 2 * level**2, 0, level / 5, seed),
    ][rng.integers(3)]().clip(0, 1)
    y = captures.jpeg(y, int(rng.integers(50, 96))) if rng.random() < 0.4 else y
    return y, psf, scene[12:-12, 12:-12].clip(0, 1)


@pytest.mark.parametrize("seed", [85, 149])
def test_a_steady_drift_under_a_clipped_sky_does_not_keep_a_solve_going(seed):
    y, psf, truth = random_capture(seed)
    result = deblur(y, psf)
    assert result.iterations < 700 and gain(result.image.clip(0, 1), y, truth) > 2.5


@cache
def default_gain(seed):
    y, psf, truth = random_capture(seed)
    return gain(deblur(y, psf).image.clip(0, 1), y, truth)


@pytest.mark.parametrize("seed", range(40))
def test_no_default_result_is_worse_than_its_input(seed):
    assert default_gain(seed) > -0.1


def test_few_default_results_are_worse_than_their_input():
    gains = np.array(list(map(default_gain, range(80))))
    assert (gains < -0.5).mean() <= 1 / 40 and gains.mean() > 3.5
