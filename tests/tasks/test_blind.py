"""Blind deblurring, against blurs that the tests apply themselves."""

import warnings
from functools import cache

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, optimize, signal
from skimage import data

import recon
from recon.app.run.config.schema import MetricsConfig
from recon.app.run.methods.metrics import score
from recon.estimate.blind import estimate, support
from recon.estimate.blind import kernel as kernel_step
from recon.estimate.blind.evidence import Evidence
from recon.estimate.blind.regions import best_regions
from recon.estimate.blind.sample import Sample
from tests.engine.executors.simulated_cuda import simulate
from tests.tasks.pictures import noisy, psnr


def hook():
    """A path with no symmetry, and with its centroid in the middle."""
    path = np.zeros((21, 21))
    path[7, 5:14] = path[7:14, 13] = 1
    path = ndimage.gaussian_filter(path, 0.5)
    path = ndimage.shift(path, 10 - np.array(ndimage.center_of_mass(path)), order=1)
    return path / path.sum()


def scene(side=120):
    return data.camera()[::2, ::2][25 : 25 + side, 60 : 60 + side] / 255


def blurred(image, psf):
    return noisy(ndimage.convolve(image, psf, mode="reflect"), 0.005).astype(np.float32)


def likeness(first, second):
    return signal.correlate(first, second).max() / np.linalg.norm(first) / np.linalg.norm(second)


def best_psnr(image, truth):
    return max(
        psnr(np.roll(image, (i, j), (0, 1))[8:-8, 8:-8], truth[8:-8, 8:-8]) for i in (-1, 0, 1) for j in (-1, 0, 1)
    )


@cache
def small():
    return blurred(scene(56), recon.psf.motion(7, 30))


def test_shake_is_found_and_undone():
    y = blurred(scene(), hook())
    with warnings.catch_warnings(action="error"):
        result = recon.deblur(y)
    assert result.psf.min() >= 0 and result.psf.sum() == pytest.approx(1)
    assert likeness(result.psf, hook()) > 0.9 > likeness(result.psf, hook()[::-1, ::-1])
    assert max(result.psf.shape) <= 21
    assert best_psnr(result.image, scene()) > best_psnr(y, scene()) + 5
    assert not result.certified
    np.testing.assert_allclose(result.image, recon.deblur(y, result.psf).image, atol=1e-4)


def test_defocus_is_found_in_any_units():
    disk = recon.psf.disk(4)
    assert likeness(recon.estimate_psf(3000 * blurred(scene(), disk) + 500), disk) > 0.9


def page(size, paper=235):
    letters = np.random.default_rng(0).choice(list("etaoinshrdlucmfwgypTAB    "), (12, 40))
    sheet = Image.new("L", (140, 140), paper)
    ImageDraw.Draw(sheet).text((2, 0), "\n".join(map("".join, letters)), 25, ImageFont.load_default(size), spacing=8)
    return np.asarray(sheet) / 255


def test_shaken_print_is_sharpened():
    truth = page(14)
    y = blurred(truth, hook())
    result = recon.deblur(y)
    assert likeness(result.psf, hook()) > 0.9
    before, after = (score(truth, image, "YX", MetricsConfig(border=8, shift=2))[0] for image in (y, result.image))
    assert after > before + 4


def test_a_defocused_page_gets_a_disc_and_no_streak_along_its_lines():
    assert likeness(recon.estimate_psf(blurred(page(22), recon.psf.disk(6))), recon.psf.disk(6)) > 0.95


def test_sharp_print_is_left_alone():
    with pytest.warns(UserWarning, match="looks sharp"):
        assert recon.estimate_psf(page(12)).size == 1


def test_white_paper_is_no_clipped_highlight():
    psf = recon.psf.motion(5, 60)
    y = np.minimum(blurred(page(14, 255), psf), 1)
    with warnings.catch_warnings(action="error"):
        assert likeness(recon.estimate_psf(y), psf) > 0.8


def test_a_kernel_that_rings_is_not_taken_whatever_its_evidence(monkeypatch):
    monkeypatch.setattr(estimate, "Evidence", lambda _: lambda kernel: 0.03 if len(kernel) > 12 else -1.0)
    monkeypatch.setattr(estimate, "coarse_to_fine", lambda *_: recon.psf.motion(21, 60))
    with pytest.warns(UserWarning, match="the usual cause is a blur that varies over the frame"):
        assert recon.estimate_psf(noisy(scene(), 0.005)).size == 1


def test_highlights_hot_pixels_and_a_hole_do_not_mislead():
    lit = scene()
    lit[15:17, 90:92] = lit[100:102, 20:22] = 200
    y = blurred(lit, hook()).clip(0, 1)
    y[5::23, 7::19] = 0.95
    y[60:75, 30:50] = np.nan
    assert likeness(recon.estimate_psf(y, mask=np.isfinite(y)), hook()) > 0.9


@pytest.mark.parametrize(
    ("image", "note"),
    [
        (scene(80), "sharp already"),
        (np.full((40, 40), 0.5), "too little structure"),
        (noisy(np.zeros((64, 64)), 0.1), "too little structure"),
        (np.tile(np.linspace(0, 1, 64), (64, 1)), "too little structure"),
        (scene(20), "too small"),
    ],
    ids=["sharp", "flat", "noise", "ramp", "tiny"],
)
def test_with_no_blur_to_see_there_is_a_note(image, note):
    with pytest.warns(UserWarning, match=note):
        result = recon.deblur(image.astype(np.float32))
    assert result.psf.tolist() == [[1]]
    assert image.min() < 0 or np.abs(result.image - image).mean() < 0.01


def test_the_size_can_be_limited():
    y = blurred(scene(), recon.psf.disk(4))
    with pytest.warns(UserWarning, match="larger psf_size"):
        assert max(recon.estimate_psf(y, psf_size=7).shape) == 7
    with pytest.warns(UserWarning, match="no blur is undone.*--psf-size"):  # too small to explain anything
        assert recon.estimate_psf(y, psf_size=3).size == 1


def test_a_shake_of_a_fifth_of_the_picture_is_found_unasked():
    truth, shake = data.camera()[60:420, 100:460] / 255, recon.psf.motion(75, 30)
    assert likeness(recon.estimate_psf(blurred(truth, shake)), shake) > 0.7


def test_the_true_psf_has_more_evidence_than_a_wrong_one_and_a_sharp_picture_gives_none():
    def evidence(image):
        grey = torch.from_numpy(image)[None]
        return Evidence(Sample(grey, torch.ones_like(grey, dtype=torch.bool), 0.005, grey))

    true, wrong = recon.psf.motion(13, 30), (recon.psf.motion(13, 75), recon.psf.motion(21, 30), recon.psf.disk(5))
    shaken, sharp = evidence(blurred(scene(), true)), evidence(blurred(scene(), np.ones((1, 1))))
    assert shaken(true) > 0.03 + max(0, *map(shaken, wrong))
    assert max(map(sharp, (true, *wrong))) < 0


def test_neither_scale_nor_bars_change_the_estimate():
    y = np.rint(255 * blurred(scene(), hook()).clip(0, 1))
    kernel = recon.estimate_psf(y.astype(np.uint8))
    np.testing.assert_allclose(recon.estimate_psf(37.3 * y), kernel, atol=1e-6)
    assert likeness(recon.estimate_psf(np.pad(y, [(20, 20), (0, 0)])), hook()) > 0.9 * likeness(kernel, hook())


def test_each_image_of_a_batch_has_its_own_psf_and_options():
    images = torch.from_numpy(np.stack([small(), small().T]))[:, None]
    mask = torch.ones_like(images, dtype=torch.bool)
    mask[1, 0, :2, :3] = False
    result = recon.deblur(images, "auto", prior="tv", sigma=[0.01, 0.02], mask=mask)
    alone = recon.deblur(images[1], result.psf[1], prior="tv", sigma=0.02, mask=mask[1])
    torch.testing.assert_close(result.image[1], alone.image)
    assert likeness(result.psf[0], result.psf[1].T) > 0.95 > likeness(result.psf[0], result.psf[1])
    assert result.sigma.tolist() == pytest.approx([0.01, 0.02]) and result.set_aside.masked == 6


def test_on_a_simulated_gpu():
    y = torch.from_numpy(blurred(scene(56), recon.psf.disk(2)))
    with warnings.catch_warnings(action="ignore"):
        with simulate() as gpu:
            found = recon.estimate_psf(y.to("cuda"), psf_size=7)
        assert not gpu.races and found.size > 1
        assert likeness(found, recon.estimate_psf(y, psf_size=7)) > 0.99


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: recon.deblur(np.stack([y] * 4), axes="ZYX"), "recon.psf.widefield"),
        (lambda y: recon.deblur(y, "gaussian:1", psf_size=9), "this one is given"),
        (lambda y: recon.deblur(y, psf_size=41), "half of the image"),
        (lambda y: recon.deblur(y, differentiable=True), "no gradient"),
        (lambda y: recon.deblur(y, prepare_psf=True), "prepare_psf"),
        (lambda y: recon.estimate_psf(np.where(y > 0.5, np.nan, y)), "NaN"),
        (lambda y: recon.estimate_psf(y, weight=1), "does not take 'weight'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(small())


def test_the_kernel_step_agrees_with_dense_least_squares():
    rng, side = np.random.default_rng(0), 5
    slopes = rng.standard_normal((1, 24, 24, 2))
    shifts = [(i - 2, j - 2) for i, j in np.ndindex(side, side)]
    matrix = np.stack([np.roll(slopes, shift, (1, 2)).ravel() for shift in shifts], 1)
    target = matrix @ rng.standard_normal(side**2)
    steps = np.diff(np.pad(np.eye(side**2).reshape(-1, side, side), [(0, 0), (1, 1), (1, 1)]), axis=1)
    across = steps.reshape(side, side, side + 1, side + 2).transpose(1, 0, 2, 3)
    rough = np.concatenate([part.reshape(side**2, -1).T for part in (steps, across)])
    penalties = np.r_[kernel_step._RIDGE**0.5 * np.eye(side**2), kernel_step._SMOOTHING**0.5 * rough]
    wanted, _ = optimize.nnls(np.r_[matrix, np.linalg.norm(slopes) * penalties], np.r_[target, 0 * penalties[:, 0]])
    found = np.ones((side, side))
    for _ in range(3):
        found = kernel_step.refitted(found, torch.from_numpy(slopes), torch.from_numpy(target.reshape(slopes.shape)))
    np.testing.assert_allclose(found.ravel(), wanted, atol=1e-3)


def test_a_long_tail_is_kept_within_the_limit():
    comet = np.zeros((1, 21))
    comet[0, 2:19], comet[0, 2] = 1, 50
    assert np.count_nonzero(support.framed(comet, 0, 10)) == 17


def test_regions_are_taken_where_edges_run_both_ways():
    picture = noisy(np.zeros((1, 1152, 1152)), 0.01)
    picture[0, :384] += np.arange(1152) // 16 % 2
    picture[0, 768:, 384:768] += data.camera()[:384, :384] / 255
    regions = best_regions(lambda window: picture[:, window[0], window[1]], (1152, 1152), 61)
    np.testing.assert_array_equal(regions[0], picture[:, 768:, 384:768])
