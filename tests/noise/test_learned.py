"""The default never takes the picture for noise, and finds more kinds of noise unasked."""

import warnings

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data, draw

import recon
from experiments import regret
from recon.app.run.config.degradations import DEGRADATIONS, Exposure
from recon.estimate.impulses import struck
from recon.estimate.sensor.shrinkage import believed
from recon.functions import SquaredL2
from recon.functions.anchored import Anchored
from recon.functions.frame import AdaptiveFrame
from tests.app.files.scenes import run
from tests.engine.executors.simulated_cuda import DEVICE, simulate
from tests.noise.scenes import cells, counted, gain, grain
from tests.tasks import dense
from tests.tasks.pictures import noisy, psnr, rms

RNG = np.random.default_rng
PHOTOGRAPH = data.astronaut()[30:222, 130:322].mean(2) / 255


def page():
    """In Pillow's own font, which the networks have not seen."""
    picture, letters = Image.new("L", (160, 160), 240), RNG(0).choice(list("etaoinshrdlucmfw   "), (13, 40))
    ImageDraw.Draw(picture).text((1, 0), "\n".join(map("".join, letters)), 25, ImageFont.load_default(10), spacing=2)
    return np.asarray(picture) / 255


def line_art():
    picture = np.full((160, 160), 0.95)
    for ends in RNG(0).integers(160, size=(50, 4)):
        picture[draw.line(*ends)] = 0.05
    return picture


def star_field():
    rng, sky = RNG(0), np.zeros((160, 160))
    sky.flat[rng.choice(sky.size, 1500)] = 0.1 * (1 + rng.pareto(1.5, 1500))
    return 0.05 + ndimage.gaussian_filter(sky, 0.55)


def degraded(name, truth, **keys):
    keys = {key.name: key.default for key in DEGRADATIONS[name].keys} | keys
    return DEGRADATIONS[name].add(truth, Exposure("YX", 1.0, RNG(0)), **keys).astype(np.float32)


@pytest.mark.parametrize("sigma", [0, 0.003, 0.01])
@pytest.mark.parametrize("picture", [page, line_art, star_field])
def test_fine_detail_is_no_noise(picture, sigma):
    y = noisy(truth := picture(), sigma).astype(np.float32)
    assert rms(recon.denoise(y).image, truth) < max(1.05 * sigma, 0.002)


def test_blurred_print_is_sharpened():
    y = noisy(ndimage.gaussian_filter(truth := page(), 0.8), 0.005).astype(np.float32)
    assert gain(recon.deblur(y, "gaussian:0.8"), y, truth) > 8


#: name: (keys, the least gain in dB, words of the model)
KINDS = {
    "salt_and_pepper": ({"fraction": 0.05}, 15, "impulses at 0 and 1"),
    "few_photons": ({}, 16, "photon counts"),
    "speckle": ({}, 14, "curve"),
    "uneven": ({}, 6, "over the frame"),
    "rows": ({}, 7, "between rows"),
    "columns": ({}, 7, "between columns"),
    "jpeg": ({}, 0.4, "correlated"),
}


@pytest.mark.parametrize("name", KINDS)
def test_each_kind_is_found_unasked_and_can_be_passed_on(name):
    keys, least, words = KINDS[name]
    result = recon.denoise(y := degraded(name, PHOTOGRAPH, **keys))
    assert result.converged and gain(result, y, PHOTOGRAPH) > least and words in str(result.noise)
    np.testing.assert_array_equal(recon.denoise(y, noise=result.noise).image, result.image)


@pytest.mark.parametrize("name", ["salt_and_pepper", "uneven", "columns"])
def test_the_new_kinds_in_volumes_blurs_and_on_the_simulated_gpu(name):
    keys = KINDS[name][0]
    volume = np.stack([PHOTOGRAPH[shift : shift + 96, :96] for shift in range(4)])
    y = DEGRADATIONS[name].add(volume, Exposure("ZYX", 1.0, RNG(0)), **keys or {"level": 0.05}).astype(np.float32)
    assert gain(recon.denoise(y, axes="ZYX"), y, volume) > 5
    blurred = degraded(name, ndimage.gaussian_filter(volume[0], 1), **keys)
    assert gain(recon.deblur(blurred, "gaussian:1"), blurred, volume[0]) > 3
    with simulate():
        found = recon.denoise(torch.tensor(y[0]).to(DEVICE)).image.cpu().numpy()
    assert rms(found, recon.denoise(y[0]).image) < 1e-3


@pytest.mark.parametrize("memory", ["1G", "20M"])
def test_each_tile_gets_its_own_part_of_uneven_noise(memory, tmp_path):
    """With little memory the model comes from patches."""
    truth = np.tile(PHOTOGRAPH, (2, 3))
    y = (truth + np.geomspace(0.01, 0.12, 576) * RNG(0).standard_normal(truth.shape)).astype(np.float32)
    np.save(tmp_path / "in.npy", y)
    assert run("denoise", tmp_path / "in.npy", "-o", tmp_path / "out.npy", "--tile", 192, "--memory", memory) == 0
    tiled, whole = np.load(tmp_path / "out.npy"), recon.denoise(y).image
    for part in (np.s_[:, :96], np.s_[:, -96:]):
        assert psnr(tiled[part], truth[part]) > psnr(whole[part], truth[part]) - 0.3 > psnr(y[part], truth[part])


def test_unrelated_stains_do_not_print_into_each_other():
    truth = np.stack([peak * cells(seed=seed) for seed, peak in enumerate((400, 100, 1))], -1)
    y = counted(truth, 1, 0, 0.3).astype(np.float32)
    together, apart = (recon.denoise(y, axes=axes).image for axes in ("YXC", "YXB"))
    for channel in range(3):
        joint, alone = (gain(x[..., channel], y[..., channel], truth[..., channel]) for x in (together, apart))
        assert joint > max(alone - 4, 5)


def test_a_given_level_is_obeyed():
    y = noisy(PHOTOGRAPH[:96, :96], 0.05).astype(np.float32)
    removed = [rms(recon.denoise(y, sigma=sigma).image, y) for sigma in (0.002, 0.02, 0.05, 0.15)]
    assert removed[0] < 0.002 and removed[1] < 0.02 < 0.04 < removed[2] < 0.9 * removed[3]
    np.testing.assert_allclose(
        recon.denoise(y, sigma=0.05, strength=3).image, recon.denoise(y, sigma=0.15).image, atol=1e-4
    )


def test_cropping_a_pixel_changes_little():
    for truth in (page(), star_field(), PHOTOGRAPH):
        y = noisy(truth, 0.01).astype(np.float32)
        whole, cropped = recon.denoise(y).image[1:, 1:], recon.denoise(y[1:, 1:]).image
        assert psnr(cropped, truth[1:, 1:]) == pytest.approx(psnr(whole, truth[1:, 1:]), abs=0.4)


def test_no_jump_on_the_way_from_white_noise_to_grain():
    truth, white, smooth = PHOTOGRAPH[:96, :96], grain((96, 96), 0, 0.04, seed=1), grain((96, 96), 0.8, 0.04)
    results = [recon.denoise(np.float32(truth + np.cos(t) * white + np.sin(t) * smooth)) for t in np.linspace(0, 1, 21)]
    assert (results[0].noise.name, results[-1].noise.name) == ("gaussian", "sensor")
    assert abs(np.diff([psnr(result.image, truth) for result in results])).max() < 0.5


def test_a_trait_is_believed_gradually():
    shares = np.array([believed(np.array([size]), np.ones(1), 0.2) for size in np.linspace(0, 2, 2001)])
    assert not shares[:200].any() and shares[-1] > 0.99 and 0 <= np.diff(shares).min() <= np.diff(shares).max() < 0.03


def test_impulses_are_told_from_lines_of_their_own_value():
    picture = np.where(line_art() < 0.5, 0.0, 0.6)
    hit = RNG(0).random(picture.shape) < 0.02
    found = struck(torch.tensor(np.where(hit, 0.0, picture)), (0.0,)).numpy()
    assert (
        found[picture == 0].mean() < 0.05
        and found[hit & ~ndimage.binary_dilation(picture == 0, np.ones((3, 3)))].mean() > 0.9
    )


def test_the_anchored_filter_against_a_dense_minimiser():
    """Its penalty is ⟨x − c, (M⁻¹ − Id)(x − c)⟩/2, for the resolvent v ↦ c + M(v − c)."""
    y, anchor, weights = torch.rand((3, 9, 10), generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    frame = AdaptiveFrame(8 * anchor)
    matrix, identity = 0.4 * dense.matrix(lambda x: frame.resolvent(torch.tensor(x), 1.0), (9, 10)), np.eye(90)
    centre = np.linalg.solve(identity - matrix, 0.6 * anchor.numpy().ravel())
    trust = np.diag(weights.numpy().ravel())
    change = np.linalg.solve(identity - matrix + matrix @ trust, matrix @ trust @ (y.numpy().ravel() - centre))
    u = recon.Variable(y.clone())
    problem = recon.Problem([recon.Term(SquaredL2(weights), u - y), recon.Term(Anchored(frame, anchor, 0.4), u)])
    np.testing.assert_allclose(recon.solve(problem, tol=1e-8)[u].ravel(), centre + change, atol=1e-6)


def test_the_default_ends_near_a_prior_that_is_told_the_noise():
    """The published study has ten times these pairs."""
    outcomes = list(map(regret.outcome, range(60)))
    regrets = [one.regret for one in outcomes if one.group == one.degradation]
    assert np.mean(regrets) < 0.8 and np.median(regrets) < 0.15
    harmed = [one.content for one in outcomes if one.after < min(one.before - 0.5, 45)]
    assert sum("photograph" not in content for content in harmed) <= 1
    assert np.median([one.after - one.before for one in outcomes if one.degradation != "none"]) > 4


def test_a_texture_that_cannot_be_told_from_noise_is_named():
    texture = ndimage.gaussian_filter(RNG(0).standard_normal((128, 128)), 0.8)
    with pytest.warns(UserWarning, match="If it is texture"):
        recon.denoise(texture)
    with warnings.catch_warnings(action="error"):
        recon.denoise(PHOTOGRAPH[:128, :128] + 0.1 * texture)


def test_regret_has_two_sides():
    left_noisy, damaged = regret.Outcome("", "", 20, 20, 27), regret.Outcome("", "", 60, 40, 38)
    assert (left_noisy.regret, damaged.regret) == (7, 5)
