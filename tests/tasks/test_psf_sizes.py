"""Trimming and resampling PSFs."""

import numpy as np
import pytest
from scipy import ndimage

from recon import psf
from recon.tasks.psf import resampled, same_size, trimmed
from tests.tasks.pictures import asymmetric


def moments(kernel, spacing):
    places = [(i - n // 2) * h for i, n, h in zip(np.indices(kernel.shape), kernel.shape, spacing, strict=True)]
    return [[(kernel * place**power).sum() for place in places] for power in (0, 1, 2)]


@pytest.mark.parametrize(
    ("shape", "padding", "smallest"),
    [
        ((3, 5), 6, (3, 5)),
        ((4, 2), 3, (4, 2)),
        ((3, 3), [(4, 3), (0, 0)], (3, 3)),
        ((2, 2), [(0, 7), (7, 0)], (8, 9)),
        ((3, 4, 5), 2, (3, 4, 5)),
    ],
)
def test_trimming_keeps_the_blur(shape, padding, smallest):
    kernel = np.pad(asymmetric(*shape), padding)
    scene = np.random.default_rng(0).random((12,) * kernel.ndim)
    assert trimmed(kernel).shape == smallest
    np.testing.assert_array_equal(*(ndimage.convolve(scene, k, mode="wrap") for k in (trimmed(kernel), kernel)))


def test_trimming_takes_only_zeros():
    assert trimmed(np.pad([[1.0]], 2, constant_values=-1e-300)).shape == (5, 5)


@pytest.mark.parametrize("to", [(0.04, 0.04), (0.055, 0.17), (0.1, 0.2), (0.25, 0.07, 0.13)])
def test_resampled_gaussian_is_a_gaussian(to):
    kernel = resampled(psf.gaussian(3, len(to)), 0.1, to)
    got, wanted = same_size([kernel, psf.gaussian([0.3 / h for h in to])])
    assert abs(got - wanted).sum() < 0.03
    assert kernel.min() >= 0 and all(n % 2 for n in kernel.shape)
    assert np.array_equal(kernel, np.flip(kernel))


@pytest.mark.parametrize("to", [(0.3, 0.77), (1.6, 2.0)])
def test_resampling_keeps_flux_centre_and_width(to):
    kernel = ndimage.gaussian_filter(np.pad(7 * asymmetric(4, 5), [(17, 11), (10, 15)]), 2.5)
    np.testing.assert_allclose(moments(resampled(kernel, 1, to), to), moments(kernel, (1, 1)), rtol=5e-3)


def test_resampling_to_the_same_pixels_changes_nothing():
    np.testing.assert_allclose(resampled(asymmetric(5, 7), 0.1, 0.1), asymmetric(5, 7), atol=1e-15)


@pytest.mark.parametrize(
    ("old", "cause"), [(100, "wrong unit"), (0, "positive"), (np.nan, "positive"), ((1, 1), "3 of"), (4.9, "too large")]
)
def test_bad_spacing(old, cause):
    with pytest.raises(ValueError, match=cause):
        resampled(psf.gaussian(2, 3), old, 0.1)
