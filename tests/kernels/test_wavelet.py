import pickle

import pytest
import torch
from torch.testing import assert_close

from operators import Gradient, UndecimatedWavelet, Wavelet
from operators.wavelet_base import WaveletTransform
from recon.kernels.wavelet import accelerate
from tests.operators.catalogue import noise

KINDS = [Wavelet, UndecimatedWavelet]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["haar", "db3", "db4", "bior2.2"])
@pytest.mark.parametrize(
    ("shape", "ndim"),
    [
        ((45, 45), 2),
        ((2, 128, 127), 2),
        ((2, 3, 1, 7), 2),
        ((7, 1), 2),
        ((3, 11), 1),
        ((2, 9, 8, 5), 3),
        ((1, 1, 1), 3),
    ],
)
def test_kernels_agree_with_torch(kind, name, shape, ndim, monkeypatch):
    plain = kind(name, ndim=ndim)
    x = noise(*shape)
    image = plain(x)
    y = noise(*image.shape, seed=1)
    back = plain.adjoint(y)
    monkeypatch.delattr(WaveletTransform, "split")  # so that the torch path cannot stand in
    monkeypatch.delattr(WaveletTransform, "merge")
    fused = accelerate(plain)
    for dtype, tolerance in ((torch.float64, 1e-12), (torch.float32, 2e-5)):
        assert_close(fused(x.to(dtype)), image.to(dtype), rtol=0, atol=tolerance)
        assert_close(fused.adjoint(y.to(dtype)), back.to(dtype), rtol=0, atol=tolerance)


@pytest.mark.parametrize("kind", KINDS)
def test_fused_map_keeps_the_structure_and_can_be_sent_to_a_worker(kind):
    fused = pickle.loads(pickle.dumps(accelerate(kind("sym4", (9, 10), levels=2))))
    x = noise(9, 10)
    assert fused.frame_bound((9, 10)) == 1
    assert_close(fused.adjoint(fused(x)), x)
    assert accelerate(fused) is fused


def test_other_maps_are_declined():
    class Doubled(Wavelet):
        def apply(self, x):
            return 2 * super().apply(x)

    assert [accelerate(operator) for operator in (Gradient(), Doubled(), Wavelet(ndim=4))] == [None] * 3
