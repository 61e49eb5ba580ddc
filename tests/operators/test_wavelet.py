import pickle

import numpy as np
import pytest
import pywt
import torch
from torch.testing import assert_close

from operators import UndecimatedWavelet, Wavelet
from tests.operators.catalogue import noise

NAMES = ["haar", "db4", "sym5", "coif2", "bior2.2", "bior4.4", "rbio3.1"]


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("shape", [(24,), (32, 16), (8, 16, 8)])
def test_agrees_with_pywavelets(name, shape):
    x = noise(*shape)
    expected, _ = pywt.coeffs_to_array(pywt.wavedecn(x.numpy(), name, "periodization", 3))
    np.testing.assert_allclose(Wavelet(name, ndim=len(shape))(x), expected, atol=1e-12)


@pytest.mark.parametrize("name", ["db4", "bior2.2"])
@pytest.mark.parametrize("shape", [(45, 45), (128, 127), (1, 7), (5, 6, 7)])
def test_odd_lengths_agree_with_pywavelets_on_zero_padded_levels(name, shape):
    x = noise(*shape)
    coarse, levels = x.numpy(), []
    for _ in range(3):
        bands = pywt.dwtn(np.pad(coarse, [(0, length % 2) for length in coarse.shape]), name, "periodization")
        coarse = bands.pop("a" * len(shape))
        levels.insert(0, bands)
    expected, places = pywt.coeffs_to_array([coarse, *levels])
    transform = Wavelet(name, ndim=len(shape))
    np.testing.assert_allclose(transform(x), expected, atol=1e-12)
    weights = np.ones_like(expected)
    weights[places[0]] = 0
    np.testing.assert_array_equal(transform.detail_weights((2, *shape)), weights)


@pytest.mark.filterwarnings("ignore:norm=True")
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("shape", [(24,), (16, 12), (4, 8, 4)])
def test_undecimated_agrees_with_pywavelets(name, shape):
    x = noise(*shape)
    coarse, *levels = pywt.swtn(x.numpy(), name, 2, norm=True, trim_approx=True)
    expected = np.stack([coarse, *(level[key] for level in levels for key in sorted(level))])
    np.testing.assert_allclose(UndecimatedWavelet(name, levels=2, ndim=len(shape))(x), expected, atol=1e-12)


@pytest.mark.parametrize("kind", [Wavelet, UndecimatedWavelet])
def test_a_family_reports_a_frame_bound_exactly_if_it_keeps_lengths(kind):
    x = noise(45)
    for name in pywt.wavelist(kind="discrete"):
        transform = kind(name, levels=1, ndim=1)
        inverted = bool((transform.adjoint(transform(x)) - x).abs().max() < 1e-9)
        assert transform.frame_bound((45,)) == (1.0 if inverted else None), name
        assert inverted or name.startswith(("bior", "rbio", "dmey"))


@pytest.mark.parametrize("transform", [Wavelet("db2"), UndecimatedWavelet("db2")])
def test_detail_weights_spare_exactly_the_mean(transform):
    flat = torch.ones(2, 3, 16, 24)
    weights = transform.detail_weights(flat.shape)
    assert_close(transform.adjoint((1 - weights) * transform(flat)), flat)
    assert (weights * transform(flat)).abs().max() < 1e-5
    assert (weights == 0).sum() == (6 if isinstance(transform, Wavelet) else 1)


def test_adjoint_without_a_shape_returns_the_size_that_was_met():
    transform = Wavelet()
    images = [noise(45, 45), noise(3, 128, 127), noise(16, 16)]
    coefficients = [transform(x) for x in images]
    for copy in (transform, pickle.loads(pickle.dumps(transform))):
        for x, y in zip(images, coefficients, strict=True):
            assert_close(copy.adjoint(y), x)


def test_adjoint_without_a_shape_takes_dyadic_coefficients_at_once():
    y = noise(16, 24)
    assert_close(Wavelet().adjoint(y), Wavelet(shape=(16, 24)).adjoint(y))


def test_adjoint_never_guesses_between_two_sizes():
    transform = Wavelet()
    with pytest.raises(ValueError, match="no such image: build it with shape="):
        transform.adjoint(noise(47, 47))
    x = noise(45, 45)
    y, core = transform(x), transform.form((45, 45), (45, 45), "fourier").core
    assert transform(noise(46, 45)).shape == y.shape
    with pytest.raises(ValueError, match=r"both \(45, 45\) and \(46, 45\): build it with shape="):
        transform.adjoint(y)
    assert_close(core.adjoint(y), x)


@pytest.mark.parametrize("kind", [Wavelet, UndecimatedWavelet])
@pytest.mark.parametrize(
    ("act", "cause"),
    [
        (lambda kind: kind("db99"), "unknown wavelet 'db99'"),
        (lambda kind: kind("morl"), "unknown wavelet 'morl'"),
        (lambda kind: kind(levels=0), "levels must be a positive integer"),
        (lambda kind: kind(levels=1.5), "levels must be a positive integer"),
        (lambda kind: kind(ndim=0), "ndim must be a positive integer"),
        (lambda kind: kind(shape=(8,)), "at least 2 positive integers"),
        (lambda kind: kind(shape=(8, 0)), "at least 2 positive integers"),
        (lambda kind: kind("db4", 3), "at least 2 positive integers"),
        (lambda kind: kind()(noise(8)), "at least 2 axes"),
        (lambda kind: kind()(noise(0, 8)), "non-empty"),
        (lambda kind: kind(shape=(8, 8))(noise(8, 7)), r"ends in \(8, 8\)"),
        (lambda kind: kind(shape=(8, 8)).adjoint(noise(10, 9, 8)), r"in \(8, 8\)"),
        (lambda kind: kind().adjoint(noise(8)), "at least 2 axes"),
    ],
)
def test_bad_input_is_named(kind, act, cause):
    with pytest.raises(ValueError, match=cause):
        act(kind)


def test_missing_bands_and_missing_shapes_are_named():
    with pytest.raises(ValueError, match="10 bands"):
        UndecimatedWavelet().adjoint(noise(7, 8, 8))
    with pytest.raises(ValueError, match="without a shape"):
        Wavelet().detail_weights()
