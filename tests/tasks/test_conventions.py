"""What every task promises about types, axes, batches, scale and bad input."""

import numpy as np
import pytest
import torch
from skimage.util import img_as_float

import recon
from recon import priors
from tests.tasks.pictures import asymmetric, colour_photograph, noisy, photograph, rms

Y = noisy(photograph(24), 0.08)
PSF = asymmetric(3, 3)
MASK = np.random.default_rng(0).random(Y.shape) < 0.7
TASKS = {
    "denoise": recon.denoise,
    "deblur": lambda y, **options: recon.deblur(y, PSF, **options),
    "inpaint": lambda y, **options: recon.inpaint(y, MASK, **options),
    "super_resolve": lambda y, **options: recon.super_resolve(y, 2, **options),
    "frames": lambda y, **options: recon.deblur_frames([y, y], [PSF, PSF.T], **options),
    "varying": lambda y, **options: recon.deblur_varying(y, [[PSF, PSF.T]], **options),
}


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64, ">f4"])
def test_arrays_keep_their_float_type(dtype):
    image = recon.denoise(Y.astype(dtype)).image
    assert (type(image), image.shape, image.dtype) == (np.ndarray, Y.shape, np.dtype(dtype).newbyteorder("="))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(9, 8), (2, 9, 8), (2, 3, 9, 8)])
def test_tensors_keep_their_shape_and_type(shape, dtype):
    y = torch.rand(shape, generator=torch.Generator().manual_seed(0)).to(dtype).requires_grad_()
    image = recon.denoise(y).image
    assert (image.shape, image.dtype, image.device) == (y.shape, dtype, y.device)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.uint16, np.int16, np.uint32])
def test_integers_are_scaled_as_in_scikit_image(dtype):
    y = np.random.default_rng(0).integers(-(2**31), 2**31, (6, 7)).astype(dtype)
    np.testing.assert_allclose(recon.denoise(y, weight=0).image, img_as_float(y), atol=1e-7)


def test_small_counts_in_a_wide_integer_type_get_a_warning():
    with pytest.warns(UserWarning, match="pass floats"):
        recon.denoise(np.arange(20).reshape(4, 5), weight=0)


def test_input_is_neither_changed_nor_shared():
    y = Y[::-1].copy()[::-1]
    y.flags.writeable = False
    np.testing.assert_array_equal(recon.denoise(y).image, recon.denoise(Y).image)
    np.testing.assert_array_equal(y, Y)
    same = recon.denoise(Y, weight=0).image
    assert np.array_equal(same, Y) and not np.shares_memory(same, Y)


def test_order_of_axes_does_not_matter():
    y = noisy(colour_photograph(20)[:16], 0.05)
    expected = recon.denoise(y).image
    np.testing.assert_allclose(recon.denoise(torch.tensor(y).permute(2, 0, 1)).image.permute(1, 2, 0), expected)
    np.testing.assert_allclose(recon.denoise(y.transpose(1, 2, 0), axes="XCY").image, expected.transpose(1, 2, 0))


@pytest.mark.parametrize("prior", ["auto", "tv", "tgv", "undecimated"])
@pytest.mark.parametrize("task", ["denoise", "deblur", "inpaint"])
def test_images_of_a_batch_do_not_affect_each_other(task, prior):
    images = [Y, 1000 * noisy(photograph(24).T, 0.02) + 50, np.full(Y.shape, 0.3)]
    together = TASKS[task](np.stack(images), axes="BYX", prior=prior)
    for index, image in enumerate(images):
        alone = TASKS[task](image, prior=prior)
        assert (together.weight[index], together.sigma[index]) == pytest.approx((alone.weight, alone.sigma))
        assert rms(together.image[index], alone.image) <= 1e-6 * np.ptp(image)


def test_large_batch_is_cut_into_chunks(monkeypatch):
    batch, weights = np.stack([noisy(Y, 0.02, seed) for seed in range(5)]), [0.1, 0.02, 0, 0.05, 0.1]
    whole = recon.denoise(batch, axes="BYX", prior="tv", weight=weights)
    monkeypatch.setattr("recon.tasks.steps.pose._CHUNK", Y.size)
    np.testing.assert_allclose(
        recon.denoise(batch, axes="BYX", prior="tv", weight=weights).image, whole.image, atol=1e-9
    )
    np.testing.assert_array_equal(whole.image[2], batch[2])


@pytest.mark.parametrize("factor", [1e-30, 3e4, -1.0])
@pytest.mark.parametrize("task", ["denoise", "deblur"])
def test_scaling_scales_the_result(task, factor):
    y = Y.astype(np.float32)
    options = {"prior": "frame", "noise": "gaussian"} if factor < 0 else {}  # the networks tell dark from light
    plain, scaled = TASKS[task](y, **options), TASKS[task](y * np.float32(factor), **options)
    assert rms(scaled.image / np.float64(factor), plain.image) < 1e-4
    assert scaled.weight == pytest.approx(abs(factor) * plain.weight, rel=1e-4, abs=0)


@pytest.mark.parametrize("noise", ["poisson", "impulse"])
def test_scaling_under_other_noise(noise):
    y = np.random.default_rng(0).poisson(30 * photograph(24)).astype(float)
    plain, scaled = recon.denoise(y, noise=noise), recon.denoise(y / 1024, noise=noise)
    assert rms(1024 * scaled.image, plain.image) < 1e-6
    assert scaled.weight == pytest.approx(plain.weight)


def test_large_offset_in_float32():
    y = (Y + 3000).astype(np.float32)
    assert rms(recon.denoise(y).image - 3000, recon.denoise(y - 3000).image) < 2.5e-4  # the spacing of floats there


@pytest.mark.parametrize("noise", ["gaussian", "poisson", "impulse"])
@pytest.mark.parametrize("prior", ["auto", "tv+wavelet"])
def test_reported_numbers_give_the_same_model(prior, noise):
    bounds = (0, None) if noise == "poisson" else None  # its own bound, but when given, no light is added afterwards
    first = recon.denoise(abs(Y), prior=prior, noise=noise, strength=1.2, bounds=bounds)
    again = recon.denoise(abs(Y), prior=first.prior, noise=noise, weight=first.weight, sigma=first.sigma)
    assert rms(again.image, first.image) < 1e-9


@pytest.mark.parametrize("prior", ["auto", "tv", "tgv", "wavelet"])
def test_more_strength_smooths_more(prior):
    changes = [rms(recon.denoise(Y, prior=prior, strength=strength).image, Y) for strength in (0, 0.3, 1, 3)]
    assert changes[0] == 0 and np.all(np.diff(changes) > 0)


@pytest.mark.parametrize("noise", ["gaussian", "poisson", "impulse"])
@pytest.mark.parametrize("value", [0.0, 0.7])
@pytest.mark.parametrize("task", TASKS)
def test_constant_image_stays_constant(task, value, noise):
    result = TASKS[task](np.full(Y.shape, value, np.float32), noise=noise)
    assert result.converged
    np.testing.assert_allclose(result.image, value, atol=1e-5)


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (5, 2)])
@pytest.mark.parametrize("prior", ["auto", "tv", "tgv", "wavelet", "undecimated"])
def test_tiny_images(prior, shape):
    y = Y[: shape[0], : shape[1]]
    for result in recon.denoise(y, prior=prior), recon.deblur(y, PSF, prior=prior, weight=0.05):
        assert result.image.shape == shape and rms(result.image, y) < 0.2


def test_nothing_is_clipped_without_bounds():
    y = noisy(np.repeat([[-1.0, 2.0]], 12, 1).repeat(12, 0), 0.1)
    assert recon.denoise(y).image.min() < -0.5
    bounded = recon.denoise(y, bounds=(0, None)).image
    assert bounded.min() == 0 and bounded.max() > 1


def test_progress_counts_on_through_the_pilot():
    seen = []
    result = recon.deblur(Y, PSF, callback=lambda progress: seen.append(progress.iteration))
    assert seen == list(range(1, result.iterations + 1))
    assert result.history[-1].iteration == result.iterations
    for most in (2, result.iterations - 1):
        short = recon.deblur(Y, PSF, max_iter=most)
        assert (short.iterations, short.status, short.converged) == (most, "max_iter", False)


def test_interrupt_is_reported_and_ends_the_batch(monkeypatch):
    calls = []

    def interrupt(progress):
        calls.append(progress.iteration)
        raise KeyboardInterrupt

    monkeypatch.setattr("recon.tasks.steps.pose._CHUNK", Y.size)
    result = recon.denoise(np.stack([Y, Y]), axes="BYX", callback=interrupt)
    assert (result.status, result.converged, calls) == ("interrupted", False, [1])
    assert np.isfinite(result.image).all()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: recon.denoise(np.where(MASK, Y, np.nan)), "NaN or infinite"),
        (lambda: recon.denoise(np.where(MASK, Y, np.inf), weight=0), "NaN or infinite"),
        (lambda: recon.denoise(np.ma.array(Y, mask=MASK)), "masked"),
        (lambda: recon.denoise(np.zeros((0, 4))), "empty"),
        (lambda: recon.denoise(np.zeros(4)), "two axes"),
        (lambda: recon.denoise(np.zeros((4, 5, 6))), "axes="),
        (lambda: recon.denoise(Y, axes="ZYX"), "names 3 axes"),
        (lambda: recon.denoise(Y, axes="HW"), "needs Y and X"),
        (lambda: recon.denoise(Y + 0j), "real"),
        (lambda: recon.denoise("picture.png"), "array or tensor"),
        (lambda: recon.denoise(Y, weight=-1), "weight must not be negative"),
        (lambda: recon.denoise(Y, weight=np.nan), "weight must be finite"),
        (lambda: recon.denoise(Y, weight=[1, 2]), "2 values for 1 image"),
        (lambda: recon.denoise(Y, prior="tv+wavelet", weight=1), "takes 2 weights"),
        (lambda: recon.denoise(Y, prior="bm3d"), "unknown prior"),
        (lambda: recon.denoise(Y, prior=np.sqrt), "Denoiser"),
        (lambda: recon.denoise(Y, prior=priors.TV), "instance"),
        (lambda: recon.denoise(Y, prior=priors.Denoiser(lambda x, sigma: x[0])), "returned shape"),
        (lambda: recon.denoise(Y, noise="pink"), "unknown noise"),
        (lambda: recon.denoise(Y - 1, noise="poisson"), "cannot be negative"),
        (lambda: recon.denoise(Y, gain=2), "noise='poisson'"),
        (lambda: recon.denoise(Y, strength=-1), "strength"),
        (lambda: recon.denoise(Y, bounds=(1, 0)), "bounds"),
        (lambda: recon.denoise(Y, spacing=(1, 1, 1)), "spacing"),
        (lambda: recon.denoise(Y, data_range=0), "data_range"),
        (lambda: recon.denoise(Y, reference=Y), "haugazeau"),
        (lambda: recon.denoise(Y, device="cuda:99"), "CUDA"),
        (lambda: recon.denoise(Y, wieght=1), "unknown option 'wieght'"),
        (lambda: recon.deblur(Y, [[1, -1]]), "sums to zero"),
        (lambda: recon.deblur(Y, [[1, np.nan]]), "NaN"),
        (lambda: recon.deblur(Y, np.ones(3)), "1 axes"),
        (lambda: recon.deblur(Y, PSF, boundary="zero"), "unknown boundary"),
        (lambda: recon.inpaint(Y, MASK[1:]), "mask has shape"),
        (lambda: recon.inpaint(Y, MASK & False), "no pixel"),
        (lambda: recon.super_resolve(Y, 1.5), "factor"),
        (lambda: recon.deblur_frames([Y, Y], [PSF]), "2 frames but 1 PSFs"),
        (lambda: recon.deblur_frames([Y, Y[1:]], [PSF, PSF]), "frame 1 has shape"),
        (lambda: recon.deblur_varying(Y, PSF), "rows, columns"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()
