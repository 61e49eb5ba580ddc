"""Each vector operation against NumPy, with every load and store checked."""

import numba
import numpy as np
import pytest

from recon.kernels import lanes
from recon.kernels.lanes import HALF, WIDTH, load, store
from tests.kernels.checked import bounds_checks  # noqa: F401

pytestmark = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@numba.njit
def arithmetic(x, y, out):
    a, b = load(x, 0), load(y, 0)
    c = a
    c += b
    c *= b
    c -= 2
    found = (
        *(a + b, a - b, a * b, a / b, 2.5 - a, a * 3, 1.0 / a, c),
        *(lanes.splat(x, 0.1), lanes.splat(x, lanes.total(b)), lanes.root(b * b)),
        *(lanes.at_least(a, b), lanes.at_most(a, 0.25), lanes.where_less(a, b, 1.0, b)),
    )
    for j in range(len(found)):
        store(out, j * WIDTH, found[j])


@numba.njit
def complex_arithmetic(x, y, out):
    a, b = load(x, 0), load(y, 0)
    found = lanes.conjugate(a), lanes.plus_i(a, b), lanes.minus_i(a, b), lanes.product(a, b)
    for j, vector in enumerate((*found, lanes.spin(a, y, 3), lanes.unspin(a, y, 14))):
        store(out, j * WIDTH, vector)


@numba.njit
def select(x, y, count, out):
    store(out, 0, lanes.first(load(x, 0), count))
    store(out, WIDTH, lanes.joined(load(x, 0), count, load(y, 0)))


@numba.njit
def copy(source, at, target, to):
    store(target, to, load(source, at))


@numba.njit
def read_some(source, at, count, out):
    store(out, 0, lanes.load_some(source, at, count, -1.0))


@numba.njit
def write_some(target, at, count):
    lanes.store_some(target, at, count, lanes.splat(target, -1.0))


@numba.njit
def halves(source, low, high, out):
    store(out, 0, lanes.load_halves(source, low, high))


@numba.njit
def spin(table, at, out):
    store(out, 0, lanes.spin(load(out, 0), table, at))


@numba.njit
def transpose(source, rows, target, columns):
    lanes.transpose(source, rows, target, columns)


def vectors(dtype):
    return np.random.default_rng(0).standard_normal((2, WIDTH)).astype(dtype)


def test_arithmetic(dtype):
    (a, b), out = vectors(dtype), np.empty((14, WIDTH), dtype)
    a[5] = np.nan  # the bounds must pass it on
    arithmetic(a, b, out)
    expected = [a + b, a - b, a * b, a / b, 2.5 - a, a * 3, 1 / a, (a + b) * b - 2]
    expected += [np.full(WIDTH, 0.1), np.full(WIDTH, b.sum()), abs(b)]
    expected += [np.maximum(a, b), np.minimum(a, 0.25), np.where(a < b, 1, b)]
    np.testing.assert_allclose(out, expected, rtol=8 * np.finfo(dtype).eps)


def test_complex_arithmetic(dtype):
    (x, y), out = vectors(dtype), np.empty((6, WIDTH), dtype)
    complex_arithmetic(x, y, out)
    a, b, found = (v[..., :HALF] + 1j * v[..., HALF:] for v in (x, y, out))
    expected = [a.conj(), a + 1j * b, a - 1j * b, a * b, a * complex(y[3], y[4]), a * complex(y[14], -y[15])]
    np.testing.assert_allclose(found, expected, rtol=8 * np.finfo(dtype).eps)


def test_parts_of_a_vector(dtype):
    (a, b), out = vectors(dtype), np.empty((2, WIDTH), dtype)
    for count in range(-1, WIDTH + 3):
        kept, used = np.arange(WIDTH) < count, np.clip(count, 0, WIDTH)
        select(a, b, count, out)
        np.testing.assert_array_equal(out, [np.where(kept, a, 0), np.where(kept, a, b)])
        whole = np.arange(3 + WIDTH + 3, dtype=dtype)
        row = whole[: 3 + used]  # it ends with the last lane that may be touched
        read_some(row, 3, count, out[0])
        np.testing.assert_array_equal(out[0], np.where(kept, whole[3:-3], -1))
        write_some(row, 3, count)
        np.testing.assert_array_equal(whole, [-1 if 3 <= j < 3 + used else j for j in range(len(whole))])


def test_moves(dtype):
    source, target = np.arange(100, dtype=dtype), np.zeros(20, dtype)
    copy(source, 84, target, 3)
    np.testing.assert_array_equal(target, [0, 0, 0, *source[84:], 0])
    halves(source, 92, 1, target)
    np.testing.assert_array_equal(target[:WIDTH], [*source[92:], *source[1:9]])
    target, expected = np.zeros((2, HALF, 9), dtype)
    transpose(source, tuple(range(22, 100, 10)), target, tuple(range(1, 72, 9)))
    expected[:, 1:] = source.reshape(10, 10)[2:, 2:].T
    np.testing.assert_array_equal(target, expected)


ROWS = tuple(range(0, 64, HALF))
#: Each reads or writes 64 numbers up to their very end, moved on by ``over``; or from the start, moved back.
ACCESSES = {
    "load": lambda x, out, over: copy(x, 48 + over, out, 0),
    "load before": lambda x, out, over: copy(x, -over, out, 0),
    "store": lambda x, out, over: copy(out, 0, x, 48 + over),
    "store before": lambda x, out, over: copy(out, 0, x, -over),
    "load_some": lambda x, out, over: read_some(x, 61, 3 + over, out),
    "store_some": lambda x, out, over: write_some(x, 61, 3 + over),
    "low half": lambda x, out, over: halves(x, 56 + over, 0, out),
    "high half": lambda x, out, over: halves(x, 0, 56 + over, out),
    "spin": lambda x, out, over: spin(x, 62 + over, out),
    "transpose from": lambda x, out, over: transpose(x, (*ROWS[:-1], 56 + over), out, ROWS),
    "transpose to": lambda x, out, over: transpose(out, ROWS, x, (*ROWS[:-1], 56 + over)),
}


@pytest.mark.parametrize("name", ACCESSES)
def test_one_number_too_far_is_caught(dtype, name):
    x, out = np.zeros(66, dtype)[1:-1], np.zeros(64, dtype)  # a view, so a missed check harms nothing
    ACCESSES[name](x, out, 0)
    with pytest.raises(IndexError):
        ACCESSES[name](x, out, 1)
