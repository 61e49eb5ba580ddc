import numpy as np
import pytest
import torch
from scipy import ndimage, signal
from torch.testing import assert_close

from operators import Blur, VaryingBlur
from tests.operators.catalogue import BORDERS, CUBE, EVEN, METHODS, ODD, noise

MODES = {"periodic": "wrap", "reflect": "reflect", "zero": "constant"}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("border", BORDERS)
@pytest.mark.parametrize(
    ("psf", "shape"),
    [(ODD, (45, 45)), (EVEN, (128, 127)), (noise(1, 4), (1, 7)), (CUBE, (5, 6, 7)), (noise(1, 1), (3, 3))],
)
def test_agrees_with_scipy(psf, shape, border, method):
    x = noise(*shape, seed=7)
    if border == "valid":
        expected = signal.convolve(x.numpy(), psf.numpy(), "valid", "direct")
    else:
        expected = ndimage.convolve(x.numpy(), psf.numpy(), mode=MODES[border])
    np.testing.assert_allclose(Blur(psf, border, method)(x), expected, atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("border", "mode"), [("periodic", "wrap"), ("reflect", "symmetric"), ("zero", "constant")])
def test_psf_may_be_larger_than_the_image(border, mode, method):
    x, psf = noise(2, 3), noise(9, 8, seed=1)
    expected = signal.convolve(np.pad(x.numpy(), [(4, 4), (3, 4)], mode), psf.numpy(), "valid")
    np.testing.assert_allclose(Blur(psf, border, method)(x), expected, atol=1e-12)


@pytest.mark.parametrize("border", BORDERS)
def test_direct_and_fft_agree_on_an_even_kernel(border):
    x = noise(2, 3, 45, 44)
    assert_close(Blur(EVEN, border, "direct")(x), Blur(EVEN, border, "fft")(x), rtol=0, atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_a_red_impulse_becomes_a_red_psf_centred_at_half_its_size(method):
    x, expected = torch.zeros(2, 3, 9, 9, dtype=torch.float64)
    x[0, 4, 4] = 1
    expected[0, 2:6, 2:6] = EVEN
    blurred = Blur(EVEN, method=method)(x)
    assert_close(blurred, expected)
    assert not blurred[1:].any()


@pytest.mark.parametrize("method", METHODS)
def test_psf_can_be_learnt(method):
    x = noise(5, 6)
    assert torch.autograd.gradcheck(lambda psf: Blur(psf, "reflect", method)(x), noise(2, 3).requires_grad_())


def test_psf_changed_in_place_is_noticed():
    psf, x = noise(5, 5), noise(8, 8, dtype=torch.float32)
    blur = Blur(psf, method="fft")
    before = blur(x)
    psf *= 2
    assert_close(blur(x), 2 * before)


def test_psf_may_be_a_list_of_integers_or_a_flipped_array():
    x = noise(6, 6)
    assert_close(Blur([[1, 2]])(x), Blur(np.array([[2.0, 1.0]])[:, ::-1])(x))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.zeros((3, 3)),), "sums to zero"),
        ((np.ones((0, 3)),), "empty"),
        (([[1.0, np.nan]],), "NaN"),
        ((1.0,), "1 to 3 axes"),
        ((np.ones((1, 1, 3, 3)),), "1 to 3 axes"),
        ((ODD, "mirror"), "unknown boundary 'mirror'"),
        ((ODD, "zero", "winograd"), "unknown method 'winograd'"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        Blur(*arguments)


def test_bad_inputs_are_named():
    with pytest.raises(ValueError, match="no smaller than its PSF"):
        Blur(EVEN, "valid")(noise(3, 9))
    with pytest.raises(ValueError, match="at least 3 axes"):
        Blur(CUBE)(noise(8, 8))
    with pytest.raises(TypeError, match="must be real"):
        Blur(np.ones((2, 2), complex))


@pytest.mark.parametrize(("grid", "taps", "shape"), [((5, 3), (4, 3), (20, 13)), ((2, 2), (2, 3, 3), (4, 9, 8))])
def test_a_varying_blur_is_scipy_s_in_each_region(grid, taps, shape):
    psfs, x = noise(*grid, *taps), noise(*shape, seed=1)
    found = VaryingBlur(psfs)(x)
    for i, j in np.ndindex(grid):
        rows, columns = (
            slice(k * n // m, (k + 1) * n // m) for k, n, m in zip((i, j), found.shape[-2:], grid, strict=True)
        )
        np.testing.assert_allclose(
            found[..., rows, columns], signal.convolve(x, psfs[i, j], "valid")[..., rows, columns]
        )
    with pytest.raises(ValueError, match="needs a pixel for each region"):
        VaryingBlur(psfs)(x[..., :3, :])
    with pytest.raises(ValueError, match="rows, columns"):
        VaryingBlur(psfs[0, 0])
