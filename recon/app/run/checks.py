"""What types cannot check: names, ranges, and keys that the chosen task or data would ignore."""

import math
import os
from collections.abc import Collection
from dataclasses import asdict
from operator import attrgetter
from typing import Any

from recon.app.run.composition import nearest
from recon.app.run.schema import Config, flatten
from recon.app.run.sources import shipped_folder

BASELINES = {
    "tv": "denoise",
    "wavelet": "denoise",
    "nl_means": "denoise",
    "wiener": "deblur",
    "richardson_lucy": "deblur",
}
_TASKS = ("denoise", "deblur", "inpaint", "super_resolve", "frames", "varying", "operator")
_NOISES = ("gaussian", "poisson", "impulse")
_SIMULATED = ("sample", "folder", "torchvision")
_CHOICES = {
    "task.name": _TASKS,
    "task.boundary": ("unknown", "reflect", "periodic"),
    "task.noise": _NOISES,
    "data.kind": (*_SIMULATED, "paired", "degraded"),
    "degradation.noise": (*_NOISES, "none"),
    "degradation.stream": ("image", "set"),
    "solver.method": ("fejer", "haugazeau"),
    "solver.geometry": ("auto", "graph", "scalar", "euclidean"),
    "solver.schedule": ("all", "cyclic", "random", "greedy"),
    "solver.executor": ("serial", "threads", "streams", "dask"),
    "solver.subspace": ("linear", "sum"),
    "output.format": ("auto", "png", "tiff", "npy", "none"),
    "dtype": ("float32", "float64"),
}
_POSITIVE = (
    *("task.factor", "task.gain", "data.limit", "data.crop", "degradation.peak", "solver.tol", "solver.max_iter"),
    *("solver.workers", "metrics.data_range", "workers", "batch_size"),
)
_NOT_NEGATIVE = (
    *(
        "task.sigma",
        "task.background",
        "degradation.sigma",
        "degradation.background",
    ),
    *("prior.strength", "solver.max_lag", "solver.max_idle", "metrics.border", "output.gallery", "seed"),
)
# key: (the key that decides whether it is used, the values for which it is)
_USED_WITH = {
    "task.psf": ("task.name", ("deblur", "super_resolve", "frames", "varying")),
    "task.boundary": ("task.name", ("deblur", "frames")),
    "task.missing": ("task.name", ("inpaint",)),
    "task.mask": ("task.name", ("inpaint",)),
    "task.factor": ("task.name", ("super_resolve",)),
    "task.grid": ("task.name", ("varying",)),
    "task.operator": ("task.name", ("operator",)),
    "solver.reference": ("solver.method", ("haugazeau",)),
    "data.path": ("data.kind", ("folder", "paired", "degraded", "torchvision")),
    "data.truth": ("data.kind", ("paired",)),
    "data.crop": ("data.kind", _SIMULATED),
    **{f"data.{key}": ("data.kind", ("torchvision",)) for key in ("name", "options", "transform", "download")},
    "degradation.noise": ("data.kind", _SIMULATED),
    "degradation.stream": ("data.kind", _SIMULATED),
    "degradation.sigma": ("degradation.noise", ("gaussian",)),
    "degradation.peak": ("degradation.noise", ("poisson",)),
    "degradation.background": ("degradation.noise", ("poisson",)),
    "degradation.fraction": ("degradation.noise", ("impulse",)),
}
_SIMULATED_PSFS = {
    "deblur": "gaussian:1.6",
    "frames": ["motion:11,0", "motion:11,60", "motion:11,120"],
    "varying": ["gaussian:0.8", "gaussian:1.6", "gaussian:1.6", "gaussian:2.4"],
}


def simulated(config: Config) -> bool:
    """Whether the run degrades clean images itself."""
    return config.data.kind in _SIMULATED


def solves_on_dask(config: Config) -> bool:
    executor = config.solver.executor
    return isinstance(executor, str) and (executor == "dask" or "://" in executor)


def check_name(what: str, name: Any, choices: Collection[str]) -> None:
    if name not in choices:
        hint = nearest(str(name), choices)
        raise ValueError(f"unknown {what} {name!r}; did you mean {hint!r}? Choices: {', '.join(choices)}")


def settle(config: Config, cwd: str) -> Config:
    """Check the config, fill in the defaults that depend on other keys, and anchor its paths at ``cwd``."""
    _check_values(config)
    _check_use(config)
    task, data = config.task, config.data
    if simulated(config):
        if task.psf is None:
            task.psf = _SIMULATED_PSFS.get(task.name)
        if config.degradation.noise == "gaussian" and config.degradation.sigma is None:
            config.degradation.sigma = 25 / 255 if task.name == "denoise" else 0.01
    required = {
        "data.path": data.kind != "sample",
        "data.truth": data.kind == "paired",
        "data.name": data.kind == "torchvision",
        "task.psf": task.name in _SIMULATED_PSFS,
        "task.mask": task.name == "inpaint" and not simulated(config),
        "task.operator": task.name == "operator",
    }
    for key, needed in required.items():
        if needed and attrgetter(key)(config) in (None, "", []):
            raise ValueError(f"task={task.name} with data={data.kind} needs {key}; add {key}=...")

    def anchored(path: Any) -> Any:
        return None if path is None else os.path.abspath(os.path.join(cwd, os.path.expanduser(path)))

    def psf(value: Any) -> Any:
        if isinstance(value, list):
            return [psf(item) for item in value]
        return anchored(value) if isinstance(value, str) and os.path.exists(anchored(value)) else value

    data.path, data.truth, task.mask = anchored(data.path), anchored(data.truth), anchored(task.mask)
    task.psf = psf(task.psf)
    if config.solver.reference != "input":
        config.solver.reference = anchored(config.solver.reference)
    return config


def _check_values(config: Config) -> None:
    for key, choices in _CHOICES.items():
        value = attrgetter(key)(config)
        address = key == "solver.executor" and "://" in str(value)
        if not address and not isinstance(value, dict | None):  # a mapping is a user's object
            check_name(key, value, choices)
    if config.prior.object is None:
        priors = sorted(path.stem for path in shipped_folder().glob("prior/*.yaml") if "+" not in path.stem)
        for part in config.prior.name.split("+"):
            check_name("prior", part, priors)
    if (weight := config.prior.weight) is not None:
        for value in weight if isinstance(weight, list) else [weight]:
            if type(value) not in (int, float) or not 0 <= value < math.inf:
                raise ValueError(f"prior.weight must be zero or positive, or null for automatic, not {value!r}")
        count = config.prior.name.count("+") + 1
        if config.prior.object is None and count != (len(weight) if isinstance(weight, list) else 1):
            raise ValueError(f"prior.weight needs one number for each prior of {config.prior.name}, not {weight}")
    for key in (*_POSITIVE, *_NOT_NEGATIVE):
        value = attrgetter(key)(config)
        if value is not None and not (0 <= value < math.inf and (value or key in _NOT_NEGATIVE)):
            raise ValueError(f"{key} must be {'positive' if key in _POSITIVE else 'zero or positive'}, not {value}")
    for key in ("task.missing", "degradation.fraction"):
        if not 0 <= (value := attrgetter(key)(config)) < 1:
            raise ValueError(f"{key} is a share of the pixels, from 0 to below 1, not {value}")
    bounds, grid = config.task.bounds, config.task.grid
    if bounds is not None and not (len(bounds) == 2 and bounds[0] < bounds[1]):
        raise ValueError(f"task.bounds must be [low, high], not {bounds}")
    if len(grid) != 2 or min(grid) < 1:
        raise ValueError(f"task.grid must be [rows, columns], not {grid}")
    if config.scheduler is not None and config.workers is not None:
        raise ValueError("give a scheduler to join a cluster, or workers to start one, not both")
    if (config.scheduler or config.workers) and solves_on_dask(config):
        raise ValueError("Dask can spread the images (scheduler, workers) or one solve (solver.executor), not both")


def _check_use(config: Config) -> None:
    defaults = flatten(asdict(Config()))
    for key, (decider, users) in _USED_WITH.items():
        if attrgetter(key)(config) == defaults[key]:
            continue
        if key.startswith("degradation.") and not simulated(config):
            raise ValueError(
                f"{key} is set, but data={config.data.kind} is degraded already; "
                "describe its noise with task.noise and task.sigma"
            )
        if (chosen := attrgetter(decider)(config)) not in users:
            group = decider if decider.startswith("solver") else decider.partition(".")[0]
            raise ValueError(f"{key} is set, but {group}={chosen} does not use it; choose {group}={' or '.join(users)}")
    config.baselines = list(dict.fromkeys(config.baselines))
    for name in config.baselines:
        check_name("baseline", name, BASELINES)
        if BASELINES[name] != config.task.name:
            raise ValueError(f"the baseline {name} is for task={BASELINES[name]}, not task={config.task.name}")
    for key in ("data.options", "baseline_options"):
        if not isinstance(attrgetter(key)(config), dict | None):
            raise ValueError(f"{key} must be a mapping of names to values")
    for name in config.baseline_options or {}:
        check_name("baseline", name, BASELINES)
        if name not in config.baselines:
            raise ValueError(f"baseline_options.{name} is set, but {name} is not among the baselines")
