"""The FFT against SciPy's, with every load and store checked."""

import numba
import numpy as np
import pytest
import scipy.fft

from recon.kernels.fft import ORDER, plan
from recon.kernels.lanes import HALF, WIDTH
from tests.kernels.checked import bounds_checks, fresh  # noqa: F401

#: Each radix and mixture, primes for Bluestein, and lengths with one and with several stages wider than a block.
LENGTHS = [*range(1, 34), 49, 81, 125, 127, 163, 256, 320, 324, 360, 512, 625, 1009, 2048, 3000]
PRECISIONS = [(np.float32, 2e-6), (np.float64, 1e-14)]


@pytest.fixture(scope="module")
def transform():
    inner = fresh("recon.kernels.fft").transform
    return numba.njit(lambda d, base, stride, ints, reals, back, work: inner(d, base, stride, ints, reals, back, work))


def run(transform, values, inverse, dtype, cosine=False, base=0, stride=WIDTH):
    """Transform the columns of ``values`` in arrays with no room to spare, and check that the gaps are left alone."""
    ints, reals = plan(len(values), cosine)
    places = base + stride * np.arange(len(values))[:, None] + np.arange(WIDTH)
    data = np.full(places.max() + 1, 7, dtype)
    data[places] = np.hstack([values.real, values.imag])
    transform(data, base, stride, ints, reals.astype(dtype), inverse, np.full(ints[1] * WIDTH, np.nan, dtype))
    assert (np.delete(data, places.ravel()) == 7).all()
    return data[places[:, :HALF]] + 1j * data[places[:, HALF:]]


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
@pytest.mark.parametrize("layout", [{}, {"base": 5, "stride": 3 * WIDTH + 1}], ids=["packed", "strided"])
def test_both_directions(transform, dtype, tolerance, layout):
    for n in LENGTHS:
        values = np.random.default_rng(n).standard_normal((n, WIDTH)).view(complex)
        order = plan(n, False)[0][ORDER : ORDER + n]
        assert (
            error(run(transform, values, False, dtype, **layout)[order], scipy.fft.fft(values, axis=0)) < tolerance
        ), n
        expected = scipy.fft.ifft(values[order], axis=0, norm="forward")
        assert error(run(transform, values, True, dtype, **layout), expected) < tolerance, n


def test_a_cosine_plan_gives_the_dct(transform):
    for n in LENGTHS:
        ints, reals = plan(n, True)
        order, place, shifts = ints[ORDER : ORDER + n], ints[ORDER + n :], reals.view(complex)[ints[1] : ints[1] + n]
        values, placed = np.random.default_rng(n).standard_normal((n, HALF)), np.empty((n, HALF))
        placed[place] = values
        found = 2 * (run(transform, placed, False, np.float64, cosine=True)[order] * shifts[:, None]).real
        assert error(found, scipy.fft.dct(values, axis=0)) < 1e-14, n


@pytest.mark.parametrize(("n", "short"), [(12, "data"), (12, "ints"), (7, "data"), (7, "reals"), (7, "work")])
def test_an_array_that_is_too_short_is_caught(transform, n, short):
    ints, reals = plan(n, False)
    arrays = {"data": np.zeros(n * WIDTH), "ints": ints, "reals": reals, "work": np.zeros(ints[1] * WIDTH)}
    arrays[short] = arrays[short][: 3 if short == "ints" else -1]  # a view, so a missed check harms nothing
    with pytest.raises(IndexError):
        transform(arrays["data"], 0, WIDTH, arrays["ints"], arrays["reals"], False, arrays["work"])
