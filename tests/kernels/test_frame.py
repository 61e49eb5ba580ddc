import numpy as np
import pytest
import torch

from recon.functions.coarsening import coarsened
from recon.functions.decorrelated import Decorrelated
from recon.functions.frame import AdaptiveFrame
from tests.tasks import dense


def random(*shape, dtype=torch.float64):
    return torch.randn(2, *shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(("dtype", "limit"), [(torch.float32, 1e-5), (torch.float64, 1e-13)])
@pytest.mark.parametrize(
    "shape", [(1, 1, 1, 1), (1, 2, 1, 7), (1, 1, 129, 265), (2, 3, 131, 270), (2, 3, 5, 9, 20), (1, 1, 2, 3, 1)]
)
@pytest.mark.parametrize("uneven", [False, True])
def test_fused_agrees_with_plain(shape, uneven, dtype, limit):
    (image, guide), ndim, options = random(*shape, dtype=dtype), len(shape) - 2, {}
    if uneven:
        options["bands"] = random(*shape[:2], *(4, 8, 8)[-ndim:], dtype=dtype)[0].exp()
        options["variance"] = guide[:, :1].exp()
    fused, plain = (Decorrelated(AdaptiveFrame(guide, ndim=ndim, fuse=fuse, **options)) for fuse in (True, False))
    assert (fused.resolvent(image, 1.0) - plain.resolvent(image, 1.0)).abs().max() < limit


def test_fuse_false_takes_no_kernel(monkeypatch):
    monkeypatch.setattr("recon.kernels.frame.subtract_lost", None)
    image, guide = random(1, 1, 16, 16)
    coarse = AdaptiveFrame(coarsened(guide))
    AdaptiveFrame(guide, coarse=coarse, fuse=False).resolvent(image, 1.0)
    with pytest.raises(TypeError):
        AdaptiveFrame(guide).resolvent(image, 1.0)


def test_plain_path_ignores_lower_precision_for_products():
    image, guide = random(20, 30, dtype=torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        found = AdaptiveFrame(guide, fuse=False).resolvent(image.requires_grad_(), 1.0)
    torch.testing.assert_close(found, AdaptiveFrame(guide).resolvent(image.detach(), 1.0))


def test_gradient_is_the_filter_itself():
    image, guide = random(1, 3, 9, 12)
    frame, other = Decorrelated(AdaptiveFrame(guide)), image.flip(-1)
    (found,) = torch.autograd.grad(frame.resolvent(image.requires_grad_(), 1.0), image, other)
    torch.testing.assert_close(found, frame.resolvent(other, 1.0))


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
