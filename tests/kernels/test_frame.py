import numpy as np
import pytest
import torch

from recon.functions.frame import AdaptiveFrame, subtract_lost_plain
from recon.kernels.frame import subtract_lost
from tests.tasks import dense


def random(*shape, dtype=torch.float64):
    return torch.randn(2, *shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(("dtype", "limit"), [(torch.float32, 1e-5), (torch.float64, 1e-13)])
@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 1, 7), (1, 64, 129), (2, 67, 141)])
@pytest.mark.parametrize("keep_mean", [False, True])
def test_fused_agrees_with_plain(shape, keep_mean, dtype, limit):
    image, guide = random(*shape, dtype=dtype)
    fused, plain = image.clone(), image.clone()
    subtract_lost(fused, image, guide, keep_mean)
    subtract_lost_plain(plain, image, guide, keep_mean)
    assert (fused - plain).abs().max() < limit


@pytest.mark.parametrize("shape", [(9, 11), (3, 2), (3, 4, 5)])
def test_filter_is_a_resolvent(shape):
    guide, _ = random(*shape)
    frame = AdaptiveFrame(guide, ndim=len(shape))
    matrix = dense.matrix(lambda x: frame.resolvent(torch.tensor(x), 1.0), shape)
    np.testing.assert_allclose(matrix, dense.frame_filter(guide.numpy()), atol=1e-12)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-12)
    np.testing.assert_allclose(matrix.sum(1), 1, atol=1e-12)
    spectrum = np.linalg.eigvalsh(matrix)
    assert spectrum[0] > 0 and spectrum[-1] < 1 + 1e-12


def test_plain_path_reads_no_values():
    image = torch.empty(1, 2, 5, 12, 9, device="meta")
    filtered = AdaptiveFrame(image, ndim=3).resolvent(image, 1.0)
    assert (filtered.shape, filtered.device) == (image.shape, image.device)


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_agrees_with_cpu():
    image, guide = random(2, 3, 40, 50, dtype=torch.float32)
    on_gpu = AdaptiveFrame(guide.cuda()).resolvent(image.cuda(), 1.0)
    torch.testing.assert_close(on_gpu.cpu(), AdaptiveFrame(guide).resolvent(image, 1.0))
