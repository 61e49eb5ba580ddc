"""Radon and FourierSampling against scikit-image, closed forms and NumPy."""

import numpy as np
import pytest
import torch
from skimage import data, transform
from torch.testing import assert_close

from operators import FourierSampling, Radon, radon
from tests.engine.executors.simulated_cuda import simulate
from tests.operators.catalogue import COILS, HOLES, noise


@pytest.mark.parametrize("size", [63, 64])
def test_radon_is_scikit_images(size):
    image, angles = transform.resize(data.shepp_logan_phantom(), (size, size)), np.arange(0, 360, 11.0)
    expected = transform.radon(image, angles, circle=False).T
    found = Radon(image.shape, angles)(torch.tensor(image)).numpy()
    assert np.linalg.norm(found - expected) < 0.015 * np.linalg.norm(expected)


def test_radon_of_a_disk_is_its_chords():
    down, across = np.ix_((np.arange(80 * 8) - 3.5) / 8 - 40, (np.arange(96 * 8) - 3.5) / 8 - 48)
    disk = (np.hypot(down + 7, across - 12) < 25).reshape(80, 8, 96, 8).mean((1, 3))
    operator = Radon((80, 96), 17)
    theta = np.arange(17)[:, None] * np.pi / 17
    offset = np.arange(operator.detectors) - operator.detectors // 2 - (12 * np.cos(theta) + 7 * np.sin(theta))
    chords, shifted = (2 * np.sqrt((25**2 - t**2).clip(0)) for t in (offset, offset + 0.25))
    # The pixels' blur of the rim leaves 1.1 %, which is less than a quarter of a pixel's shift would.
    error = np.linalg.norm(operator(torch.tensor(disk)).numpy() - chords)
    assert error < 0.012 * np.linalg.norm(chords) < np.linalg.norm(shifted - chords)


@pytest.mark.parametrize("detectors", [None, 5])
def test_radon_is_the_same_without_its_matrix(monkeypatch, detectors):
    operator, x = Radon((9, 12), 7, detectors), noise(2, 9, 12)
    y = noise(*operator(x).shape)
    stored = operator(x), operator.adjoint(y)
    monkeypatch.setattr(radon, "_MOST_STORED", 0)
    monkeypatch.setitem(radon._CHUNK, "cpu", 700)
    assert_close((operator(x), operator.adjoint(y)), stored)


def test_gradients_reach_angles_and_coil_maps():
    x, angles = noise(6, 7), torch.tensor([10.3, 77.1, 141.7], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda a: (Radon((6, 7), a).T @ Radon((6, 7), a))(x), angles)
    maps = COILS[:1].clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda c: (FourierSampling(HOLES, c).T @ FourierSampling(HOLES, c))(x), maps)


@pytest.mark.parametrize("coils", [None, COILS, COILS.real])
def test_fourier_sampling_is_the_centred_transform(coils):
    x = noise(6, 7)
    seen = (x if coils is None else coils * x).numpy()
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(seen, (-2, -1)), norm="ortho"), (-2, -1))
    np.testing.assert_allclose(torch.view_as_complex(FourierSampling(HOLES, coils)(x)), kspace[..., HOLES], atol=1e-12)


@pytest.mark.parametrize("operator", [Radon((6, 7), 5), FourierSampling(HOLES, COILS)])
def test_on_a_device_the_host_does_not_wait(operator):
    x = noise(2, 6, 7)
    with simulate() as gpu:
        there = x.to("cuda")
        operator(there)
        gpu.waits.clear()
        back = operator.adjoint(operator(there))
        assert not gpu.waits
        back = back.cpu()
    assert_close(back, operator.adjoint(operator(x)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Radon((4, 4, 4), 3), "one slice"),
        (lambda: Radon(8, 3), "one slice"),
        (lambda: Radon((4, 4), 0), "number of views"),
        (lambda: Radon((4, 4), 30.0), "list of degrees"),
        (lambda: Radon((4, 4), [0, np.nan]), "NaN"),
        (lambda: Radon((4, 4), 3, 2.5), "detectors"),
        (lambda: Radon((4, 4), 3).adjoint(noise(6, 3)), r"ends in \(3, 6\)"),
        (lambda: FourierSampling(np.zeros((4, 4))), "no sample"),
        (lambda: FourierSampling(np.full((4, 4), 0.5)), "only 0 and 1"),
        (lambda: FourierSampling(HOLES, COILS[0]), "first axis"),
        (lambda: FourierSampling(HOLES, COILS * np.nan), "NaN"),
        (lambda: FourierSampling(HOLES, COILS * 0), "zero everywhere"),
        (lambda: FourierSampling(HOLES)(noise(7, 6)), r"ends in \(6, 7\)"),
        (lambda: FourierSampling(HOLES).adjoint(noise(6, 7, 2)), "the data of"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
