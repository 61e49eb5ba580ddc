"""Torch's global settings, and what depends on the device: chunks, budgets and workers."""

from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
import tifffile
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import recon
from recon import cluster
from recon.app.files import command
from recon.app.restoration import Restoration
from recon.engine import ResolventError
from recon.operators import Matrix
from recon.tasks.inputs.devices import choose_device
from recon.tasks.steps import solve as solving
from tests.app.files.scenes import noisy, photograph, rms, run
from tests.engine.executors.simulated_cuda import in_tf32, simulate

GREY = noisy(photograph(24, 28))
COLOUR = noisy(np.stack([photograph(24, 28) ** power for power in (1, 2, 0.5)], -1))
LAMPS = noisy(np.stack([photograph(40, 44) ** power for power in (1, 2, 0.5)], -1), 0.01).clip(0, 0.8)
MIXING = np.random.default_rng(0).random((30, 28)) / 14
CALLS = {
    "denoise": lambda: recon.denoise(COLOUR),
    "deblur": lambda: recon.deblur(COLOUR, "gaussian:1", max_iter=6),
    "deblurrer": lambda: recon.deblur(LAMPS, "disk:2"),
    "light": lambda: recon.deblur(LAMPS, "disk:2", prior="frame", max_iter=6),
    "tgv": lambda: recon.denoise(GREY, prior="tgv", max_iter=4),
    "wavelet": lambda: recon.denoise(GREY, prior="wavelet+undecimated", max_iter=4),
    "nonlocal": lambda: recon.denoise(GREY, prior="nonlocal", solver={"fuse": False}),
    "inpaint": lambda: recon.inpaint(GREY, GREY > 0.3, max_iter=4),
    "enlarge": lambda: recon.super_resolve(GREY, 2, max_iter=4),
    "restore": lambda: recon.tasks.restore(SEEN, Matrix(MIXING), GREY.shape, prior="tv", weight=0.01, max_iter=4),
}
SEEN = (GREY @ MIXING.T).astype(np.float32)


class RoundedProducts(TorchDispatchMode):
    """What TF32 does on hardware that has it: the factors of a float32 product keep 10 bits."""

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket in (torch.ops.aten.mm, torch.ops.aten.bmm) and args[0].dtype == torch.float32:
            args = list(map(in_tf32, args))
        return func(*args, **(kwargs or {}))


@contextmanager
def tf32():
    before = torch.backends.mkldnn.matmul.fp32_precision
    torch.backends.mkldnn.matmul.fp32_precision = "tf32"
    try:
        with RoundedProducts():
            yield
    finally:
        torch.backends.mkldnn.matmul.fp32_precision = before


@contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@contextmanager
def default_cuda():
    with simulate(), torch.device("cuda"):
        yield


@pytest.mark.parametrize("task", CALLS)
def test_no_global_setting_changes_a_result(task):
    expected = CALLS[task]().image
    defaults = (partial(default_dtype, dtype) for dtype in (torch.float64, torch.float16, torch.bfloat16))
    for setting in (tf32, lambda: torch.autocast("cpu"), *defaults, default_cuda):
        with setting():
            found = CALLS[task]().image
        assert found.dtype == expected.dtype
        np.testing.assert_allclose(found, expected, atol=2e-5, err_msg=str(setting))


@pytest.mark.parametrize(("memory", "solves"), [(16 << 30, [6]), (1 << 20, [3, 3])])
def test_a_batch_is_cut_to_the_memory_of_the_device(memory, solves, monkeypatch):
    sizes, solve = [], solving.solve_model
    monkeypatch.setattr("recon.tasks.steps.pose._CHUNK", GREY.size)
    monkeypatch.setattr(
        solving, "solve_model", lambda model, *rest: sizes.append(len(model.scale)) or solve(model, *rest)
    )
    with simulate(memory=memory):
        recon.denoise(np.stack([GREY] * 6), axes="BYX", device="cuda", prior="tv", weight=0.1, max_iter=2)
    assert sizes == solves


@pytest.fixture
def files(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", noisy(photograph(96, 128)))
    return tmp_path / "in.tif", "-o", tmp_path / "out.tif", "--prior", "tv", "--weight", 0.03, "--halo", 8


def test_tiles_are_cut_to_the_memory_of_the_device(files, capsys):
    with simulate(memory=800_000):
        assert run("denoise", *files, "--device", "cuda", "--tol", 0.01) == 0
    assert " tiles" in "".join(capsys.readouterr())


def run_out_above(pixels, monkeypatch):
    solve = Restoration.solve

    def limited(self, values, *rest, **chosen):
        if values.size > pixels and "max_iter" not in chosen:
            raise ResolventError("term 0 failed") from torch.OutOfMemoryError("CUDA: tried to allocate 2 GiB")
        return solve(self, values, *rest, **chosen)

    monkeypatch.setattr(Restoration, "solve", limited)


def test_out_of_memory_is_tried_again_in_smaller_tiles(files, monkeypatch, capsys):
    expected = recon.denoise(tifffile.imread(files[0]), prior="tv", weight=0.03).image
    run_out_above(1500, monkeypatch)
    assert run("denoise", *files) == 0
    assert "smaller tiles" in "".join(capsys.readouterr())
    assert rms(tifffile.imread(files[2]), expected) < 2e-3
    assert sorted(path.name for path in files[0].parent.iterdir()) == ["in.tif", "out.tif"]


@pytest.mark.parametrize("flags", [(), ("--tile", 0), ("--tile", 64)])
def test_out_of_memory_with_no_way_out_is_one_line(files, flags, monkeypatch, capsys):
    run_out_above(0, monkeypatch)
    assert run("denoise", *files, *flags) == 1
    assert capsys.readouterr().err.splitlines()[-1].startswith("recon: error: the GPU is out of memory")
    assert not files[2].exists()


@pytest.mark.parametrize(("device", "cause"), [("mps", "not supported"), ("meta", "finds none"), ("gpu", "unknown")])
def test_other_devices_are_refused_in_one_line(files, device, cause, capsys):
    assert run("denoise", *files, "--device", device) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_workers_share_out_the_gpus_of_their_machine(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    found = []
    for seat in cluster._seats(["tcp://a:1", "tcp://b:1", "tcp://a:2", "tcp://a:3", "tcp://b:2"]).values():
        token = cluster.seat.set(seat)
        found.append([choose_device(name, torch.device("cpu")).index for name in ("cuda", "cuda:1")])
        cluster.seat.reset(token)
    assert found == [[0, 1], [1, 1], [0, 1], [0, 1], [1, 1]]


def test_a_head_node_needs_no_gpu(files, monkeypatch):
    """The workers are a mock, which has a simulated GPU only while it works."""

    class Client:
        def scheduler_info(self, n_workers):
            return {"workers": {"w": {"host": "a", "nthreads": 1, "memory_limit": 0}}}

        def run(self, function, *arguments, on_error):
            with simulate(memory=800_000):
                return {"w": function(*arguments)}

    def spread(client, function, items):
        for item in items:
            try:
                with simulate():
                    value = function(item)
            except command.NeedsTiles as error:
                value = error
            done.append(value)
            yield item, value

    done = []
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    monkeypatch.setattr(command, "connect", contextmanager(lambda *_: (yield Client())))
    monkeypatch.setattr(command, "spread", spread)
    monkeypatch.setattr("recon.app.tiles.run.spread", spread)
    source, out = files[0].parent, files[0].parent / "out"
    assert run("denoise", source, "-o", out, *files[3:], "--tol", 0.01, "--device", "cuda", "--scheduler", "mock") == 0
    assert isinstance(done[0], command.NeedsTiles) and (out / "in.tif").exists()
