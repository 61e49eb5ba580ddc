"""``inpaint(holes=...)``, against scikit-image's biharmonic fill."""

import warnings

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data, draw
from skimage.restoration import inpaint_biharmonic

import recon
from recon.tasks.special_calls.holes import _blocks
from tests.engine.executors.simulated_cuda import simulate
from tests.tasks.pictures import psnr


def scratch(shape, width=1):
    holes = np.zeros(shape, bool)
    holes[draw.line(0, 10, shape[0] - 1, shape[1] // 2)] = True
    return ndimage.binary_dilation(holes, iterations=width)


@pytest.mark.parametrize("picture", ["camera", "coins", "gravel"])
@pytest.mark.parametrize("kind", ["scratch", "disc"])
def test_a_fill_is_no_worse_than_the_biharmonic_one(picture, kind):
    truth, holes = getattr(data, picture)()[100:228, 150:278] / 255, scratch((128, 128), 2)
    holes = holes if kind == "scratch" else np.hypot(*(np.indices((128, 128)) - 64)) < 25
    image = recon.inpaint(np.where(holes, np.nan, truth).astype(np.float32), holes=holes).image
    assert np.array_equal(image[~holes], truth.astype(np.float32)[~holes])
    assert psnr(image[holes], truth[holes]) > psnr(inpaint_biharmonic(truth, holes)[holes], truth[holes])


def test_only_the_blocks_with_holes_are_solved_and_they_agree_with_the_whole(monkeypatch):
    truth, holes = data.astronaut()[:400].astype(np.float32) / 255, np.zeros((400, 512), bool)
    holes[200:, :180] = scratch((200, 180))
    assert 0 < len(_blocks(torch.from_numpy(holes)[None, None])) <= 4
    image = recon.inpaint(truth * ~holes[..., None], holes=holes).image
    whole = recon.inpaint((truth * ~holes[..., None])[180:, :200], holes=holes[180:, :200]).image
    assert np.array_equal(image[~holes], truth[~holes])
    assert psnr(image[holes], truth[holes]) == pytest.approx(psnr(whole[holes[180:, :200]], truth[holes]), abs=1)


@pytest.mark.parametrize(("axes", "prior"), [("ZYX", "auto"), ("BYX", "auto"), ("BYX", "tv+wavelet")])
def test_volumes_and_batches(axes, prior):
    truth = np.stack([data.camera()[100 + z : 140 + z, :300] for z in range(4)]).astype(np.float32) / 255
    holes = np.zeros(truth.shape, bool)
    holes[1, 10:14, 190:230] = holes[3, 20:23, 5:9] = True
    result = recon.inpaint(truth * ~holes, holes=holes, axes=axes, prior=prior)
    assert np.array_equal(result.image[~holes], truth[~holes]) and psnr(result.image[holes], truth[holes]) > 18
    assert np.shape(result.sigma) == ((4,) if axes == "BYX" else ())


def test_on_the_simulated_gpu():
    y, holes = data.camera()[100:132, 150:400].astype(np.float32) / 255, np.zeros((32, 250), bool)
    holes[10:13, 20:40] = True
    with simulate():
        found = recon.inpaint(y, holes=holes, device="cuda").image
    np.testing.assert_allclose(found, recon.inpaint(y, holes=holes).image, atol=2e-3)


def test_no_hole_changes_nothing_and_one_of_the_two_arguments_is_needed():
    y = data.camera()[:40, :200].astype(np.float32)
    assert np.array_equal(recon.inpaint(y, holes=np.zeros(y.shape)).image, y)
    for given in ({}, {"mask": y > 0, "holes": y < 0}):
        with pytest.raises(TypeError, match="either holes"):
            recon.inpaint(y, **given)


def test_a_mask_of_strokes_is_doubted_and_one_of_sparse_samples_is_not():
    y = data.camera()[:96, :96] / 255
    with pytest.warns(UserWarning, match="--holes"):
        recon.inpaint(y, scratch(y.shape, 3), max_iter=1)
    with warnings.catch_warnings(action="error"):
        for mask in (np.random.default_rng(0).random(y.shape) < 0.03, (np.indices(y.shape) % 4 == 0).all(0)):
            recon.inpaint(y, mask, max_iter=1)
