"""The deblurring network: its data step, what its answer does not depend on, and where it is the default."""

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal
from skimage import data

import recon
from recon.app.cli import main
from recon.network import deblurring
from recon.network.data_step import Blurry, data_step
from recon.operators import Blur
from tests.engine.executors.simulated_cuda import simulate
from tests.tasks import dense
from tests.tasks.pictures import asymmetric, noisy, psnr, rms

HOOK = np.zeros((11, 11))
HOOK[3, 2:9] = HOOK[3:8, 8] = 1 / 11
SCENE = data.chelsea()[60:188, 120:264] / 255


def shaken(scene=SCENE, psf=HOOK, sigma=0.005, mode="mirror"):
    kernel = psf[..., None] if scene.ndim == 3 else psf
    return noisy(ndimage.convolve(scene, kernel, mode=mode), sigma).astype(np.float32)


def page(side=160):
    sheet = Image.new("L", (side, side), 235)
    for line, top in enumerate(range(4, side, 20)):
        words = "Sphinx of black quartz, judge my vow"[line:]
        ImageDraw.Draw(sheet).text((3, top), words, 20, ImageFont.load_default(16))
    return np.asarray(sheet) / 255


def test_the_data_step_is_least_squares_on_the_known_pixels():
    rng, size, pull, psf = np.random.default_rng(0), (8, 10), 0.05, asymmetric(3, 3)
    y, guess, known = rng.random(size), rng.random(size), rng.random(size) < 0.8
    blur = dense.matrix(lambda x: ndimage.convolve(x, psf, mode="wrap"), size)[known.ravel()]
    expected = np.linalg.solve(blur.T @ blur + pull * np.eye(80), blur.T @ y[known] + pull * guess.ravel())
    y, guess, unknown = (torch.tensor(part, dtype=torch.float64)[None, None] for part in (y, guess, ~known))
    transfer = Blur(psf, "periodic").transfer(size, y)[None, None]
    found = data_step(Blurry(y, transfer, unknown, None), y, torch.fft.rfft2(guess), transfer.abs() ** 2 + pull, 20)
    np.testing.assert_allclose(found.numpy().ravel(), expected, atol=1e-5)


@pytest.mark.parametrize(("boundary", "mode"), [("unknown", "mirror"), ("reflect", "reflect"), ("periodic", "wrap")])
@pytest.mark.parametrize("psf", [HOOK, recon.psf.gaussian(1.5), HOOK[1:, 1:]], ids=["hook", "bell", "even"])
def test_it_is_the_default_and_no_worse_than_the_frame_prior(psf, boundary, mode):
    y = shaken(psf=psf, mode=mode)
    result, frame = (recon.deblur(y, psf, boundary=boundary, prior=prior) for prior in ("auto", "frame"))
    assert result.prior == "learned" and result.converged
    assert psnr(result.image, SCENE) > max(psnr(frame.image, SCENE) - 0.2, psnr(y, SCENE) + 2)


@pytest.mark.parametrize("factor", [1e-6, 65535.0])
def test_scaling_and_offsets_change_nothing(factor):
    y = np.float64(shaken())
    assert rms(recon.deblur(factor * (y + 3), HOOK).image / factor - 3, recon.deblur(y, HOOK).image) < 2e-5


@pytest.mark.parametrize("channels", [2, 3, 5])
def test_each_channel_may_have_its_own_psf(channels):
    psfs = [recon.psf.gaussian(1 + 0.3 * c) for c in range(channels)]
    scene = np.stack([np.roll(SCENE[..., c % 3], 9 * c, 0) for c in range(channels)])
    y = np.stack([shaken(plane, psf) for plane, psf in zip(scene, psfs, strict=True)])
    result = recon.deblur(y, psfs, axes="CYX")
    assert result.prior == "learned" and psnr(result.image, scene) > psnr(y, scene) + 1.5


def test_a_psf_of_ninety_pixels():
    scene, psf = data.camera()[::2, ::2] / 255, recon.psf.motion(90, 20)
    y = noisy(signal.fftconvolve(scene, psf, "valid"), 0.005)
    truth = scene[len(psf) // 2 :, psf.shape[1] // 2 :][: len(y), : y.shape[1]]
    assert psnr(recon.deblur(y, psf, prior="learned").image, truth) > psnr(y, truth) + 3


def test_bounds_hold_and_the_solve_can_be_watched_and_resumed(tmp_path):
    y, rows, path = shaken(), [], tmp_path / "run"
    whole = recon.deblur(y, HOOK, bounds=(0.3, 0.6), tol=1e-4, callback=rows.append)
    assert (
        whole.converged and len(rows) == whole.iterations > 4 and 0.3 <= whole.image.min() < whole.image.max() <= 0.6001
    )
    assert not recon.deblur(y, HOOK, bounds=(0.3, 0.6), tol=1e-4, max_iter=4, solver={"checkpoint": path}).converged
    resumed = recon.deblur(y, HOOK, bounds=(0.3, 0.6), tol=1e-4, solver={"resume": path})
    assert resumed.iterations == whole.iterations and rms(resumed.image, whole.image) < 1e-6


def test_blocks_give_what_the_whole_plane_does(monkeypatch):
    y = shaken(data.camera()[:300, 100:370] / 255)
    whole = recon.deblur(y, HOOK, prior="learned").image
    monkeypatch.setattr(deblurring, "_BLOCK", 96)
    assert 0 < rms(recon.deblur(y, HOOK, prior="learned").image, whole) < 1e-3


def test_tiles_give_what_the_whole_plane_does(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("y.npy", y := shaken(data.coffee()[:260, 200:480] / 255))
    np.savetxt("psf.txt", HOOK)
    assert main(["deblur", "y.npy", "--psf", "psf.txt", "--tile", "96", "-o", "out.npy"]) == 0
    assert "prior learned" in capsys.readouterr().out
    assert rms(np.load("out.npy"), recon.deblur(y, HOOK).image) < 1e-3


def test_print_keeps_the_frame_prior_alone_and_in_a_batch():
    images = [shaken(page(128)), shaken(SCENE[:, :128, 1])]
    alone = [recon.deblur(y, HOOK) for y in images]
    both = recon.deblur(np.stack(images), HOOK, axes="BYX")
    assert [result.prior for result in (*alone, both)] == ["frame", "learned", "frame and learned"]
    assert rms(both.image, np.stack([result.image for result in alone])) < 1e-5


@pytest.mark.parametrize(("prior", "angle"), [("auto", 40), ("tv", 40), ("auto", 0)])
def test_print_that_was_laid_over_the_blur_is_set_aside_and_kept(prior, angle):
    psf = recon.psf.motion(13, angle)
    y, stamp = shaken(psf=psf), Image.new("L", SCENE.shape[1::-1])
    ImageDraw.Draw(stamp).text((20, 100), "14:07:32 CAM 2", 255, ImageFont.load_default(14))
    cover = np.asarray(stamp)[..., None] / 255
    stamped, clear = np.float32(y + cover * (1 - y)), ~ndimage.maximum_filter(cover[..., 0] > 0, 9)
    result, plain = (recon.deblur(image, psf, prior=prior) for image in (stamped, y))
    assert not plain.set_aside.masked
    np.testing.assert_array_equal(result.image[cover[..., 0] > 0.5], stamped[cover[..., 0] > 0.5])
    assert psnr(result.image[clear], SCENE[clear]) > psnr(plain.image[clear], SCENE[clear]) - 1


def test_a_psf_that_is_too_wide_does_not_harm():
    y = shaken(psf=recon.psf.gaussian(1.6))
    assert psnr(recon.deblur(y, "gaussian:2.08").image, SCENE) > psnr(y, SCENE)


def test_a_poisson_background_is_removed_and_strength_counts():
    light = 300 * SCENE[..., 1]
    y = np.float32(np.random.default_rng(0).poisson(ndimage.convolve(light, HOOK) + 100))
    weak, strong = (recon.deblur(y, HOOK, noise="poisson", background=100, bounds=(0, 1e4), strength=s) for s in (1, 3))
    assert weak.prior == "learned" and weak.image.mean() == pytest.approx(light.mean(), rel=0.01)
    assert abs(np.diff(strong.image)).mean() < 0.9 * abs(np.diff(weak.image)).mean()


def test_torchs_default_dtype_changes_nothing():
    y, mask = shaken(SCENE[:64, :72]), np.random.default_rng(0).random((64, 72)) < 0.99
    expected = recon.deblur(y, HOOK, mask=mask).image
    torch.set_default_dtype(torch.float64)
    try:
        assert rms(recon.deblur(y, HOOK, mask=mask).image, expected) < 1e-5
    finally:
        torch.set_default_dtype(torch.float32)


def test_a_mixed_batch_can_have_a_checkpoint(tmp_path):
    images = np.stack([shaken(page(128)), shaken(SCENE[:, :128, 1])])
    assert recon.deblur(images, HOOK, axes="BYX", solver={"checkpoint": tmp_path / "run"}).prior == "frame"


def test_the_simulated_gpu():
    y, mask = shaken(1.4 * SCENE[:64, :72]).clip(0, 0.9), np.random.default_rng(0).random((64, 72)) < 0.99
    expected = recon.deblur(y, HOOK, mask=mask)
    with simulate():
        found = recon.deblur(y, HOOK, mask=mask, device="cuda")
    assert found.prior == "learned" and found.set_aside.clipped and rms(found.image, expected.image) < 1e-4
