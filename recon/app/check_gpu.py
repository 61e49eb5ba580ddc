"""The part of ``recon check`` for one GPU: its kernels, its streams, and its speed beside the CPU's."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

import recon
from recon.app.files.errors import one_line
from recon.engine.setup import backends
from recon.functions import L1, L21, SquaredL2, frame
from recon.kernels.gpu import trust
from recon.operators import Gradient

_SIDE = 1024  # of the image that is timed
#: "ok", "FAILED" or "time", and what it is about.
Lines = Iterator[tuple[str, str]]


def describe(device: str) -> str:
    found = torch.cuda.get_device_properties(device)
    memory = f"{found.total_memory / 1e9:.0f} GB"
    return f"{found.name}, sm_{found.major}{found.minor}, {memory}, CUDA {torch.version.cuda}"


def examine(device: str) -> Lines:
    """A part that raises is one line of the report, and the others still run."""
    parts: dict[str, Callable[[], Lines]] = {}
    for dtype in trust.LIMITS if trust.has_triton() else ():
        for name, trial in ("engine", backends.trial), ("frame", frame.trial):
            parts[f"{name} kernels, {dtype}"] = partial(_kernels, device, dtype, trial)
    if not parts:
        yield "note", f"Triton is not installed, so {device} takes plain torch"
    for name, part in (parts | {"streams": partial(_streams, device), "timing": partial(_times, device)}).items():
        try:
            yield from part()
        except Exception as error:
            yield "FAILED", f"{name}, {device}: {one_line(error)}"


def _outcome(what: str, difference: float, dtype: torch.dtype, reference: str) -> tuple[str, str]:
    return "ok" if difference <= trust.LIMITS[dtype] else "FAILED", f"{what}: {difference:.0e} from {reference}"


def _kernels(device: str, dtype: torch.dtype, trial: trust.Trial) -> Lines:
    for name, difference in trust.differences(torch.empty(0, dtype=dtype, device=device), trial).items():
        what = f"{name} kernel, {str(dtype).removeprefix('torch.')}, {device}"
        yield _outcome(what, difference, dtype, "plain torch")


def _streams(device: str) -> Lines:
    """A race between streams would make a run differ from its replay, in which one block runs at a time."""
    picture = torch.from_numpy(np.random.default_rng(0).random((_SIDE // 4, _SIDE // 4)))

    def problem(y: torch.Tensor) -> recon.Problem:
        u = recon.Variable(y)
        terms = [(SquaredL2(), u - y), (L1(0.05), u - y.flip(0)), (L21(0.1), Gradient() @ u)]
        return recon.Problem([recon.Term(*term) for term in terms])

    for lag in (0, 3):
        run = recon.solve(problem(picture.to(device)), executor="streams", max_lag=lag, tol=0, max_iter=12)
        replay = recon.solve(problem(picture), schedule=run.record, tol=0, max_iter=run.iterations, fuse=False)
        difference = float((run.primal[0].cpu() - replay.primal[0]).abs().max())
        yield _outcome(f"streams with lags up to {lag}, {device}", difference, picture.dtype, "a replay on the CPU")


def _times(device: str) -> Lines:
    """Of the second call on each side, with the transfers. The result's return to the host waits for the GPU."""
    rows, columns = np.indices((_SIDE, _SIDE))
    y = 0.25 + 0.5 * ((rows // 48 + columns // 80) % 2) + np.random.default_rng(0).normal(0, 0.02, rows.shape)
    image, psf = y.astype(np.float32), "gaussian:1"
    calls = {"TV denoising": partial(recon.denoise, image, prior="tv"), "deblurring": partial(recon.deblur, image, psf)}
    for name, call in calls.items():
        seconds = {}
        for side in ("cpu", "cpu", device, device):
            began = time.perf_counter()
            call(sigma=0.02, device=side)
            seconds[side] = time.perf_counter() - began
        yield "time", f"{name}, {_SIDE}²: " + ", ".join(f"{spent:.3f} s on {side}" for side, spent in seconds.items())
