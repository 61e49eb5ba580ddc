"""The non-local prior in the tasks."""

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage
from skimage import data

import recon
from recon.app import cli
from tests.engine.executors.simulated_cuda import simulate

BRICKS = (data.brick()[:64, :64] / 255).astype(np.float32)


def noisy(truth, sigma=0.05):
    return (truth + np.random.default_rng(0).normal(0, sigma, truth.shape)).astype(np.float32)


def gain(task, truth, *arguments, **options):
    """In dB, over the frame prior."""
    frame, ours = (task(*arguments, prior=prior, **options) for prior in ("frame", "nonlocal"))
    assert ours.status == "converged"
    return 10 * np.log10(np.mean((frame.image - truth) ** 2) / np.mean((ours.image - truth) ** 2))


def test_it_beats_the_frame_prior_on_a_texture():
    assert gain(recon.denoise, BRICKS, noisy(BRICKS)) > 0.3
    psf = recon.psf.gaussian(1.0)
    assert gain(recon.deblur, BRICKS, noisy(ndimage.convolve(BRICKS, np.asarray(psf)), 0.01), psf) > 0.1


def test_it_serves_the_other_tasks():
    truth, rng = BRICKS[:40, :40], np.random.default_rng(0)
    mask = rng.random(truth.shape) > 0.5
    assert gain(recon.inpaint, truth, truth * mask, mask) > -0.3
    assert gain(recon.super_resolve, truth, noisy(truth.reshape(20, 2, 20, 2).mean((1, 3)), 0.01), 2) > -0.3
    assert gain(recon.denoise, truth, (rng.poisson(100 * truth) / 100).astype("f4"), noise="poisson") > -0.3
    volume = np.stack([BRICKS[z : z + 24, :24] for z in range(8)])
    assert gain(recon.denoise, volume, noisy(volume), axes="ZYX") > 0


def test_a_batch_is_its_images():
    images = torch.from_numpy(np.stack([noisy(BRICKS[:24, :24], sigma) for sigma in (0.02, 0.1)]))[:, None]
    together = recon.denoise(images, prior="nonlocal").image
    for image, found in zip(images, together, strict=True):
        torch.testing.assert_close(recon.denoise(image[0], prior="nonlocal").image, found[0], rtol=0, atol=3e-3)


def test_an_image_thinner_than_a_patch_gets_the_frame_prior():
    y = noisy(BRICKS[:7])
    np.testing.assert_array_equal(recon.denoise(y, prior="nonlocal").image, recon.denoise(y, prior="frame").image)


def test_tiles_agree_with_the_whole(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", noisy(data.camera()[100:124, :320] / 255))
    for name, flags in (("whole", []), ("tiled", ["--tile", "96"])):
        words = ["denoise", str(tmp_path / "in.tif"), "--prior", "nonlocal", "-o", str(tmp_path / f"{name}.tif")]
        assert not cli.main([*words, "--sigma", "0.05", *flags])
    assert np.std(tifffile.imread(tmp_path / "whole.tif") - tifffile.imread(tmp_path / "tiled.tif")) < 1e-3


@pytest.mark.parametrize("shape", [(12, 14), (2, 9, 10)])
def test_it_stays_on_a_device(shape):
    image = torch.from_numpy(noisy(np.zeros(shape) + np.arange(shape[-1]) / 10)).double()
    options = {"prior": "nonlocal", "sigma": 0.05, "tol": 1e-2, "axes": "ZYX"[-len(shape) :]}
    with simulate() as gpu:
        result = recon.denoise(image.to("cuda"), solver={"executor": "streams"}, **options)
        assert result.image.is_cuda
        found = result.image.cpu()
    assert gpu.races == []
    expected = recon.denoise(image, solver={"fuse": False}, **options).image
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-5)
