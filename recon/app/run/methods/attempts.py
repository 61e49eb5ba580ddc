"""Restore one case by each method and score it. This is the part that runs on a worker."""

import contextlib
import functools
import math
import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

import recon
from recon.app.run.config.checks import BASELINES, check_label, prior_names, solves_on_dask
from recon.app.run.config.keywords import files, keywords
from recon.app.run.config.methods import Method, methods_of
from recon.app.run.config.objects import build
from recon.app.run.config.schema import Config
from recon.app.run.inputs.cases import Case
from recon.app.run.methods import own_method
from recon.app.run.methods.metrics import score
from recon.app.run.methods.own_metrics import OwnMetrics
from recon.app.run.methods.tracking import Tracker
from recon.tasks.forward.simulation import imresize
from recon.tasks.options.files import MaskFile
from recon.tasks.options.keywords import options_of

COLUMNS = (
    *("image", "method", "psnr", "ssim", "seconds", "iterations", "status", "prior", "weight", "sigma"),
    *("error", "certified", "input_psnr", "input_ssim", "message", "version"),
)
_FIGURES = ("images", "failed", "statuses", "kind", "unfinished", "unconverged", "note")  # of summaries and comparisons
_HISTORY_POINTS = 60
_REFERENCE_TOL = 1e-5
_warmed: set[str] = set()


@dataclass
class Attempt:
    """One method on one image. ``history`` holds (iteration, seconds, error), and ``curves`` what was tracked."""

    row: dict[str, Any]
    image: np.ndarray | None = None
    history: list[tuple[int, float, float]] = field(default_factory=list)
    curves: dict[str, list[Any]] = field(default_factory=dict)
    #: The mean and the longest lag of the last solve, if it was allowed any.
    lags: tuple[float, int] | None = None


def columns(config: Config) -> list[str]:
    own = list(config.metrics.custom or {})
    return [*COLUMNS, *own, *(f"input_{label}" for label in own)]


def shown(image: np.ndarray) -> np.ndarray:
    """A complex result is scored and shown by its modulus."""
    return abs(image) if np.iscomplexobj(image) else image


def failure(image: str, method: str, error: BaseException) -> Attempt:
    message = " ".join(f"{type(error).__name__}: {error}".split())[:500]
    row = {"image": image, "method": method, "status": "failed", "message": message, "version": recon.__version__}
    return Attempt(dict.fromkeys(COLUMNS) | row)


def restore_all(
    cases: Sequence[Case],
    methods: Sequence[Method],
    metrics: OwnMetrics,
    checkpoints: Path,
    callback: Callable[[Any], None] | None = None,
) -> list[list[Attempt]]:
    each = ((case, _Scores(case, methods[0].config, metrics)) for case in cases)
    return [[_attempt(case, method, scores, checkpoints, callback) for method in methods] for case, scores in each]


@dataclass
class _Scores:
    """Of one case, whose methods all have the same metrics."""

    case: Case
    config: Config
    metrics: OwnMetrics

    def of(self, image: np.ndarray) -> dict[str, Any]:
        truth, axes = self.case.truth, self.case.axes
        psnr, ssim = score(truth, image, axes, self.config.metrics)
        own = {label: metric(truth, image, axes) for label, metric in self.metrics.of(self.config).items()}
        return {"psnr": psnr, "ssim": ssim, **own}

    @functools.cached_property
    def of_input(self) -> dict[str, Any]:
        return {f"input_{label}": value for label, value in self.of(self.case.before).items()}


def check_methods(config: Config, metrics: OwnMetrics) -> None:
    """Find what would fail on each image, so that it stops the run instead."""
    for label in config.metrics.custom or {}:
        check_label("a metric", label, (*COLUMNS, *_FIGURES))
    metrics.of(config)
    for method in methods_of(config):
        if method.kind == "baseline":
            from recon.app.run.methods.baselines import check_options

            check_options(method.name, method.arguments)
        elif method.kind == "own":
            own_method.built(method)
        else:
            _check_model(method.config)


def _check_model(config: Config) -> None:
    """Let the library judge the options on a tiny image."""
    known = [name for name, option in options_of("denoise").items() if not isinstance(option.value, MaskFile)]
    options = {name: value for name, value in (keywords(config) | files(config)).items() if name in known}
    if config.prior.object is not None:
        _check_label(config.prior.name, recon.priors.choose_prior(options["prior"]).name)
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


def _check_label(label: str, used: str) -> None:
    if label not in ("auto", used) and set(label.split("+")) <= set(prior_names()):
        raise ValueError(
            f"prior.name is {label}, but prior.object is the prior {used} and is used in its place; "
            "leave one of them out, or sweep over the group, as in prior=mine,tv"
        )


def _attempt(
    case: Case,
    method: Method,
    scores: _Scores,
    checkpoints: Path,
    callback: Callable[[Any], None] | None,
) -> Attempt:
    try:
        with warnings.catch_warnings(record=True) as notices:
            warnings.simplefilter("always", UserWarning)
            _warm_up(case, method)
            with _seeded(method.config.seed):
                attempt = (
                    _recon(case, method, checkpoints, callback) if method.kind == "recon" else _other(case, method)
                )
        if attempt.image is None or not np.isfinite(attempt.image).all():
            raise FloatingPointError("the result has NaN or infinite values")
        scored = scores.of(shown(attempt.image)) | scores.of_input
    except Exception as error:  # one bad image must not cost the rest of the set
        if os.environ.get("RECON_TRACEBACK"):
            raise
        return failure(case.name, method.label, error)
    attempt.row = {
        **dict.fromkeys(COLUMNS),
        **attempt.row,
        **{"image": case.name, "method": method.label, **scored, "version": recon.__version__},
        "message": "; ".join(dict.fromkeys([*case.notices, *(str(notice.message) for notice in notices)])) or None,
    }
    return attempt


def _warm_up(case: Case, method: Method) -> None:
    """A method's first call in a process loads or compiles its kernels, which is no part of its time."""
    config = method.config
    own = config.prior.name if method.kind == "recon" else method.name or method.arguments["_target_"]
    kind = repr([config.task.name, own, config.degradation.noise, config.dtype, config.device, case.axes])
    if kind in _warmed or solves_on_dask(config):
        return
    with warnings.catch_warnings(), _seeded(config.seed):
        warnings.simplefilter("ignore")
        if method.kind == "recon":
            _solved(case, config, {**keywords(config), "max_iter": 2})
        else:
            _other(case, method)
    _warmed.add(kind)


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """What a user's module draws from torch depends on the run's seed alone, wherever it runs."""
    with torch.random.fork_rng(range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []):
        torch.manual_seed(seed) if torch.cuda.is_initialized() else torch.default_generator.manual_seed(seed)
        yield


def _solved(case: Case, config: Config, options: dict[str, Any]) -> Any:
    result = case.task(config)(**options)
    if result.status == "interrupted":
        raise KeyboardInterrupt
    return result


def _recon(case: Case, method: Method, checkpoints: Path, callback: Callable[[Any], None] | None) -> Attempt:
    call = functools.partial(_solved, case, config := method.config)
    reference = None
    if "distance" in config.track:  # the default solver's answer, so that all jobs of a sweep have the same
        reference = call({**keywords(config), "solver": _nearest_only(config), "tol": _REFERENCE_TOL, "max_iter": None})
        reference = shown(reference.image)

    options = keywords(config)
    own = "" if method.label == "recon" else f"-{method.folder}"
    checkpoint = checkpoints / f"{case.index}-{case.digest[:16]}{own}.ckpt"
    if config.solver.checkpoint:
        checkpoints.mkdir(parents=True, exist_ok=True)
        options["solver"] |= {"checkpoint": checkpoint, "resume": checkpoint if checkpoint.exists() else None}
    loading: list[float] = []  # of the kernels that only a later stage needs, such as the frame prior's after its pilot
    with _compiler_timed(loading):
        start = time.perf_counter()
        tracker = Tracker(case, config, reference, callback) if config.track else None
        result = call(options | {"callback": tracker or callback})
    seconds = time.perf_counter() - start - sum(loading) - (tracker.cost if tracker else 0)
    if config.solver.checkpoint:
        checkpoint.unlink(missing_ok=True)

    paused = tracker.cost_before if tracker else {}
    points = [
        (p.iteration, p.seconds - paused.get(p.iteration, 0), p.error) for p in result.history if 0 < p.error < math.inf
    ]
    kept = np.linspace(0, len(points) - 1, min(len(points), _HISTORY_POINTS)).round().astype(int)
    row = {
        "seconds": seconds,
        "iterations": int(result.iterations),
        "status": str(result.status),
        "prior": result.prior or None,
        "weight": None if result.weight is None else _weight(result.weight, result.prior),
        # A stack has a noise level and a weight for each of its planes.
        "sigma": None if result.sigma is None else float(np.mean(result.sigma)),
        "error": float(result.error),
        "certified": bool(result.certified),
    }
    last = result.history[-1] if config.solver.max_lag and result.history else None
    lags = last and (last.mean_lag, last.longest_lag)
    return Attempt(row, result.image, [points[at] for at in kept], tracker.curves() if tracker else {}, lags)


def _nearest_only(config: Config) -> dict[str, Any]:
    """Of the solver's settings, only Haugazeau's method decides which solution is found."""
    return {"method": "haugazeau"} if config.solver.method == "haugazeau" else {}


def _compiler_timed(seconds: list[float]) -> contextlib.AbstractContextManager[Any]:
    try:
        from numba.core import event
    except Exception:  # recon then takes plain torch, and says so
        return contextlib.nullcontext()
    return event.install_timer("numba:compiler_lock", seconds.append)


def _other(case: Case, method: Method) -> Attempt:
    work, sigma = own_method.prepared(method, case) if method.kind == "own" else (_baseline(case, method), None)
    start = time.perf_counter()
    image = work()  # an array, so a GPU has finished
    return Attempt({"seconds": time.perf_counter() - start, "status": "done", "sigma": sigma}, image)


def _baseline(case: Case, method: Method) -> Callable[[], np.ndarray]:
    from recon.app.run.methods import baselines  # slow to import, so only on request

    name, task = method.name, method.config.task
    given = name, case.observed, case.axes
    if BASELINES[name] == "denoise":
        return functools.partial(baselines.denoise, *given, task.sigma, method.arguments)
    if BASELINES[name] == "super_resolve":
        return functools.partial(imresize, case.observed, case.axes, task.factor)
    if BASELINES[name] == "operator":
        return functools.partial(baselines.invert, *given, build("task.operator", task.operator), method.arguments)
    if (psf := case.arguments["psf"]) is None:
        raise ValueError(f"the baseline {name} needs the PSF, which a blind run withholds")
    return functools.partial(baselines.deconvolve, *given, psf, task.boundary == "periodic", method.arguments)


def _weight(weight: Any, prior: str) -> float | str:
    each = np.reshape(weight, (-1, prior.count("+") + 1)).mean(0)
    return float(each[0]) if len(each) == 1 else " ".join(f"{value:.6g}" for value in each)
