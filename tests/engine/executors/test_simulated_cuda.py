"""The simulation has to notice what the tests of the stream executor rely on it to notice."""

import pytest
import torch
from torch._subclasses import FakeTensorMode

from tests.engine.executors.simulated_cuda import simulate


@pytest.mark.parametrize(
    "read",
    [
        lambda x: x.sum().item(),
        lambda x: bool(x.any()),
        lambda x: x.cpu(),
        lambda x: x.tolist(),
        lambda x: x.nonzero(),
        lambda x: x[x > 0],
        lambda x: x[torch.tensor([0])],
        lambda x: torch.equal(x, x),
        lambda x: torch.linalg.solve(x, x),
        lambda x: torch.ones(2).to(x.device),
        lambda x: torch.tensor([1.0], device=x.device),
        lambda x: torch.cuda.synchronize(),
    ],
)
def test_it_notices_the_host_waiting(read):
    with simulate() as gpu:
        x = torch.eye(2, device="cuda") + 1
        assert gpu.waits == []
        read(x)
    assert gpu.waits


def test_it_notices_work_on_the_cpu():
    with simulate() as gpu:
        torch.ones(2, device="cuda") * 2
        assert gpu.strays == []
        torch.ones(2)
    assert gpu.strays == ["aten.ones.default"]


@pytest.mark.parametrize("mode", [simulate, FakeTensorMode])
def test_it_mixes_devices_as_torchs_own_fake_tensors_do(mode):
    with mode():
        x = torch.ones(2, device="cuda")
        assert (x * torch.tensor(2.0)).device == torch.device("cuda", 0)
        with pytest.raises(RuntimeError, match="device"):
            x * torch.ones(2)


@pytest.mark.parametrize("wait", [False, True])
def test_it_notices_a_write_to_a_view_that_another_stream_reads(wait):
    with simulate() as gpu:
        x, side = torch.ones(4, device="cuda"), torch.cuda.Stream()
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):
            x.sum()
        if wait:
            torch.cuda.current_stream().wait_stream(side)
        x[:2].add_(1)
    assert len(gpu.races) == (not wait)
