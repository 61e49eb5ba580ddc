"""Restore one case by each method and score it. This is the part that runs on a worker."""

import math
import os
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import recon
from recon.app.run.cases import Case
from recon.app.run.checks import simulated, solves_on_dask
from recon.app.run.metrics import score
from recon.app.run.objects import build
from recon.app.run.schema import Config

COLUMNS = (
    *("image", "method", "psnr", "ssim", "seconds", "iterations", "status", "prior", "weight", "sigma"),
    *("error", "certified", "input_psnr", "input_ssim", "message"),
)
_HISTORY_POINTS = 60
_warmed: set[str] = set()


@dataclass
class Outcome:
    """One method on one image. ``history`` holds (iteration, seconds, error)."""

    row: dict[str, Any]
    image: np.ndarray | None = None
    history: list[tuple[int, float, float]] = field(default_factory=list)


def method_names(config: Config) -> list[str]:
    return ["recon", *(f"skimage_{name}" for name in config.baselines)]


def failure(image: str, method: str, error: BaseException) -> Outcome:
    message = " ".join(f"{type(error).__name__}: {error}".split())[:500]
    return Outcome({**dict.fromkeys(COLUMNS), "image": image, "method": method, "status": "failed", "message": message})


def restore_all(
    cases: Sequence[Case], config: Config, checkpoints: Path, callback: Callable[[Any], None] | None = None
) -> list[list[Outcome]]:
    return [
        [_attempt(case, method, config, checkpoints, callback) for method in method_names(config)] for case in cases
    ]


def keywords(config: Config) -> dict[str, Any]:
    """What every task takes. Users' objects are built afresh, so that no image inherits state from another."""
    task, prior, solver = config.task, config.prior, asdict(config.solver)
    tol, max_iter, *_ = (solver.pop(key) for key in ("tol", "max_iter", "checkpoint", "reference"))
    noise = task.noise or (config.degradation.noise if config.degradation.noise != "none" else "gaussian")
    gain, background = task.gain, task.background
    if simulated(config) and noise == config.degradation.noise == "poisson":
        gain = 1 / config.degradation.peak if gain is None else gain
        background = config.degradation.background / config.degradation.peak if background is None else background
    return {
        "prior": prior.name if prior.object is None else build("prior.object", prior.object),
        "weight": prior.weight,
        "strength": prior.strength,
        "noise": noise,
        "sigma": task.sigma,
        "gain": gain,
        "background": background or 0.0,
        "bounds": task.bounds and tuple(task.bounds),
        "spacing": task.spacing,
        "tol": tol,
        "max_iter": max_iter,
        "device": "cpu" if config.device == "auto" and solves_on_dask(config) else config.device,
        "solver": {key: build(f"solver.{key}", value) for key, value in solver.items() if value is not None},
    }


def check_model(config: Config) -> None:
    """Let the library judge the options on a tiny image, so that a bad one stops the run instead of each image."""
    for name, chosen in (config.baseline_options or {}).items():
        from recon.app.run.baselines import check_options

        check_options(name, chosen)
    options = keywords(config)
    # Settings by block belong to the real problem, and a cluster's devices are not this machine's.
    solver = {key: value for key, value in options["solver"].items() if isinstance(value, str | int | float)}
    if config.scheduler is not None or solves_on_dask(config):
        options["device"] = "cpu"
        solver = {key: value for key, value in solver.items() if key not in ("executor", "workers")}
    options |= {"solver": solver, "spacing": None, "max_iter": 1, "prior": "tv", "weight": None}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if recon.denoise(np.random.default_rng(0).random((16, 16), np.float32), **options).status == "interrupted":
            raise KeyboardInterrupt


def _attempt(
    case: Case, method: str, config: Config, checkpoints: Path, callback: Callable[[Any], None] | None
) -> Outcome:
    try:
        with warnings.catch_warnings(record=True) as notices:
            warnings.simplefilter("always", UserWarning)
            if method == "recon":
                outcome = _recon(case, config, checkpoints, callback)
            else:
                outcome = _baseline(case, method.removeprefix("skimage_"), config)
        if outcome.image is None or not np.isfinite(outcome.image).all():
            raise FloatingPointError("the result has NaN or infinite values")
        psnr, ssim = score(case.truth, outcome.image, case.axes, config.metrics)
        input_psnr, input_ssim = score(case.truth, case.before, case.axes, config.metrics)
    except Exception as error:  # one bad image must not cost the rest of the set
        if os.environ.get("RECON_TRACEBACK"):
            raise
        return failure(case.name, method, error)
    outcome.row = {
        **dict.fromkeys(COLUMNS),
        **outcome.row,
        **{"image": case.name, "method": method, "psnr": psnr, "ssim": ssim},
        **{"input_psnr": input_psnr, "input_ssim": input_ssim},
        "message": "; ".join(dict.fromkeys([*case.notices, *(str(notice.message) for notice in notices)])) or None,
    }
    return outcome


def _recon(case: Case, config: Config, checkpoints: Path, callback: Callable[[Any], None] | None) -> Outcome:
    from numba.core import event

    def call(options: dict[str, Any]) -> Any:
        result = case.task(config)(**options)
        if result.status == "interrupted":
            raise KeyboardInterrupt
        return result

    # The first call in a process loads or compiles its kernels, which is no part of the method's time.
    kind = repr([config.task.name, config.prior.name, config.degradation.noise, config.dtype, case.axes])
    if kind not in _warmed and not solves_on_dask(config):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            call({**keywords(config), "max_iter": 2})
        _warmed.add(kind)

    options = {**keywords(config), "callback": callback}
    checkpoint = checkpoints / f"{case.index}-{case.digest[:16]}.ckpt"
    if config.solver.checkpoint:
        checkpoints.mkdir(parents=True, exist_ok=True)
        options["solver"] |= {"checkpoint": checkpoint, "resume": checkpoint if checkpoint.exists() else None}
    loading: list[float] = []  # of the kernels that only a later stage needs, such as the frame prior's after its pilot
    start = time.perf_counter()
    with event.install_timer("numba:compiler_lock", loading.append):
        result = call(options)
    seconds = time.perf_counter() - start - sum(loading)
    if config.solver.checkpoint:
        checkpoint.unlink(missing_ok=True)

    points = [(p.iteration, p.seconds, p.error) for p in result.history if p.error and math.isfinite(p.error)]
    kept = np.linspace(0, len(points) - 1, min(len(points), _HISTORY_POINTS)).round().astype(int)
    row = {
        "seconds": seconds,
        "iterations": int(result.iterations),
        "status": str(result.status),
        "prior": result.prior,
        "weight": _weight(result.weight, result.prior),
        # A stack has a noise level and a weight for each of its planes.
        "sigma": None if result.sigma is None else float(np.mean(result.sigma)),
        "error": float(result.error),
        "certified": bool(result.certified),
    }
    return Outcome(row, result.image, [points[position] for position in kept])


def _baseline(case: Case, name: str, config: Config) -> Outcome:
    from recon.app.run import baselines  # slow to import, so only on request and before the clock starts

    options = (config.baseline_options or {}).get(name, {})
    start = time.perf_counter()
    if config.task.name == "denoise":
        image = baselines.denoise(name, case.observed, case.axes, config.task.sigma, options)
    else:
        periodic = config.task.boundary == "periodic"
        image = baselines.deconvolve(name, case.observed, case.axes, case.arguments["psf"], periodic, options)
    return Outcome({"seconds": time.perf_counter() - start, "status": "done"}, image)


def _weight(weight: Any, prior: str) -> float | str:
    each = np.reshape(weight, (-1, prior.count("+") + 1)).mean(0)
    return float(each[0]) if len(each) == 1 else " ".join(f"{value:.6g}" for value in each)
