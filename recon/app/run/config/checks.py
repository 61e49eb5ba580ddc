"""What types cannot check: names, ranges, and keys that the chosen task or data would ignore."""

import math
import os
from collections.abc import Collection
from dataclasses import asdict
from operator import attrgetter
from typing import Any

import recon
from recon.app.files.arguments import check_workers
from recon.app.run.config.degradations import DEGRADATIONS, SIGMA
from recon.app.run.config.schema import DECLARED, Config, DegradationConfig, flatten
from recon.app.run.config.tasks import TASKS, TRACKED
from recon.app.startup import load_solver
from recon.io.mat import split_choice
from recon.tasks.options.files import File
from recon.tasks.options.values import check_name
from recon.tasks.stored.editions import with_former_defaults

BASELINES = {
    "tv": "denoise",
    "wavelet": "denoise",
    "nl_means": "denoise",
    "wiener": "deblur",
    "richardson_lucy": "deblur",
    "bicubic": "super_resolve",
    "fbp": "operator",
    "zero_filling": "operator",
}
_SIMULATED = ("sample", "folder", "torchvision")
_CHOICES = {
    "task.name": tuple(TASKS),
    "data.kind": (*_SIMULATED, "paired", "degraded"),
    "degradation.noise": tuple(DEGRADATIONS),
    "degradation.stream": ("image", "set"),
    "solver.method": ("fejer", "haugazeau"),
    "solver.geometry": ("auto", "graph", "probed", "scalar", "euclidean"),
    "solver.schedule": ("all", "cyclic", "random", "greedy"),
    "solver.executor": ("serial", "threads", "streams", "dask", "delayed"),
    "solver.subspace": ("linear", "sum"),
    "output.format": ("auto", "png", "tiff", "npy", "none"),
    "dtype": ("float32", "float64"),
}
_POSITIVE = ("data.limit", "data.crop", "solver.workers", "metrics.data_range", "workers", "batch_size")
_NOT_NEGATIVE = ("solver.max_lag", "solver.max_idle", "metrics.border", "metrics.shift", "output.gallery", "seed")


def _users(key: str) -> tuple[str, tuple[str, ...]]:
    name = DECLARED[key].name
    if key.startswith("degradation."):
        return "degradation.noise", tuple(noise for noise, kind in DEGRADATIONS.items() if DECLARED[key] in kind.keys)
    return "task.name", tuple(task.name for task in TASKS.values() if name in task.options)


# key: (the key that decides whether it is used, the values for which it is)
_USED_WITH = {
    "solver.reference": ("solver.method", ("haugazeau",)),
    "data.path": ("data.kind", ("folder", "paired", "degraded", "torchvision")),
    "data.truth": ("data.kind", ("paired",)),
    "data.crop": ("data.kind", _SIMULATED),
    **{f"data.{key}": ("data.kind", ("torchvision",)) for key in ("name", "options", "transform", "download")},
    "degradation.noise": ("data.kind", _SIMULATED),
    "degradation.stream": ("data.kind", _SIMULATED),
    **{key: _users(key) for key in DECLARED},
}


def simulated(config: Config) -> bool:
    """Whether the run degrades clean images itself."""
    return config.data.kind in _SIMULATED


def solves_on_dask(config: Config) -> bool:
    executor = config.solver.executor
    return isinstance(executor, str) and (executor == "dask" or "://" in executor)


def check_baseline(name: str, config: Config) -> None:
    check_name("baseline", name, BASELINES)
    if BASELINES[name] != config.task.name:
        raise ValueError(f"the baseline {name} is for task={BASELINES[name]}, not task={config.task.name}")


def check_label(what: str, label: Any, taken: Collection[str]) -> None:
    if not isinstance(label, str) or not label.strip() or label in taken:
        raise ValueError(f"{what} cannot have the label {label!r}; choose another")


def prior_names() -> list[str]:
    load_solver()
    return ["auto", *recon.priors.PRIORS]


def defaults_for(config: Config) -> dict[str, Any]:
    """The value that each key has if it is left out, beside this config's task, data and degradation."""
    return flatten(asdict(Config())) | _dependent_defaults(config)


def _dependent_defaults(config: Config) -> dict[str, Any]:
    if not simulated(config):
        return {}
    imaging = TASKS[config.task.name].definition.Imaging
    defaults = {f"task.{name}": value for name, value in imaging.simulated.items()}
    return defaults | (
        {"degradation.sigma": imaging.sigma} if SIGMA in DEGRADATIONS[config.degradation.noise].keys else {}
    )


def _set(config: Config, key: str, value: Any) -> None:
    group, _, name = key.partition(".")
    setattr(getattr(config, group), name, value)


def settle(config: Config, cwd: str) -> Config:
    """Check the config, fill in the defaults that depend on other keys, and anchor its paths at ``cwd``."""
    if config.degradation.object is not None and config.degradation.noise == DegradationConfig.noise:
        config.degradation.noise = "custom"
    _check_values(config)
    _check_use(config)
    task, data, dependent = config.task, config.data, _dependent_defaults(config)
    for key, value in dependent.items():
        if attrgetter(key)(config) is None:
            _set(config, key, value)
    required = {
        "data.path": data.kind != "sample",
        "data.truth": data.kind == "paired",
        "data.name": data.kind == "torchvision",
        "degradation.object": config.degradation.noise == "custom",
        # A simulation makes up an argument whose default is None there.
        **{(key := f"task.{need.name}"): dependent.get(key, True) is not None for need in TASKS[task.name].needs},
    }
    for key, needed in required.items():
        if needed and attrgetter(key)(config) in (None, "", []):
            raise ValueError(f"task={task.name} with data={data.kind} needs {key}; add {key}=...")

    def anchored(path: Any) -> Any:
        return None if path is None else os.path.abspath(os.path.join(cwd, os.path.expanduser(path)))

    def located(value: Any, kind: File) -> Any:
        if isinstance(value, list):
            return [located(item, kind) for item in value]
        is_path = isinstance(value, str) and (os.path.exists(anchored(split_choice(value)[0])) or kind.is_path(value))
        return anchored(value) if is_path else value

    data.path, data.truth = anchored(data.path), anchored(data.truth)
    config.prior.weights = anchored(config.prior.weights)
    for key, option in DECLARED.items():
        if isinstance(option.value, File):
            _set(config, key, located(attrgetter(key)(config), option.value))
    if config.solver.reference != "input":
        config.solver.reference = anchored(config.solver.reference)
    return config


def _check_values(config: Config) -> None:
    for key, choices in _CHOICES.items():
        value = attrgetter(key)(config)
        address = key == "solver.executor" and "://" in str(value)
        if not address and not isinstance(value, dict | None):  # a mapping is a user's object
            check_name(key, value, choices)
    for key, option in DECLARED.items():
        if (value := attrgetter(key)(config)) is not None:
            option.value.check_written(value, key)
    with_former_defaults(config.task.name, config.edition, {})
    if config.prior.object is None:
        parts, weight = config.prior.name.split("+"), config.prior.weight
        for part in parts:
            check_name("prior", part, prior_names())
        if weight is not None and len(parts) != (len(weight) if isinstance(weight, list) else 1):
            raise ValueError(f"prior.weight needs one number for each prior of {config.prior.name}, not {weight}")
    for key in (*_POSITIVE, *_NOT_NEGATIVE):
        value = attrgetter(key)(config)
        if value is not None and not (0 <= value < math.inf and (value or key in _NOT_NEGATIVE)):
            raise ValueError(f"{key} must be {'positive' if key in _POSITIVE else 'zero or positive'}, not {value}")
    if (bounds := config.task.bounds) is not None and not bounds[0] < bounds[1]:
        raise ValueError(f"task.bounds must be [low, high], not {bounds}")
    check_workers(config.workers)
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
    marks = "mask" if config.task.holes is None else "holes"
    if config.task.missing != defaults["task.missing"] and (getattr(config.task, marks) or not simulated(config)):
        raise ValueError(f"task.missing is set, but task.{marks} says which pixels are missing; leave one out")
    if config.solver.checkpoint_every is not None and not config.solver.checkpoint:
        raise ValueError("solver.checkpoint_every is set, but nothing is saved without solver.checkpoint=true")
    if config.task.name == "problem" and config.solver.reference is not None:
        raise ValueError("solver.reference is set, but task=problem finds the solution nearest its variables' start")
    config.track = list(dict.fromkeys(config.track))
    for name in config.track:
        check_name("quantity to track", name, TRACKED)
    if "psnr" in config.track and config.data.kind == "degraded":
        raise ValueError("track has psnr, but data=degraded has no truth; track the objective or the distance")
    config.baselines = list(dict.fromkeys(config.baselines))
    for name in config.baselines:
        check_baseline(name, config)
    for key in ("data.options", "baseline_options", "metrics.custom"):
        if not isinstance(attrgetter(key)(config), dict | None):
            raise ValueError(f"{key} must be a mapping of names to values")
    targets = {f"metrics.custom.{label}": entry for label, entry in (config.metrics.custom or {}).items()}
    targets |= {} if config.degradation.object is None else {"degradation.object": config.degradation.object}
    for key, entry in targets.items():
        if not isinstance(entry, dict) or "_target_" not in entry:
            raise ValueError(f"{key} needs a _target_, which names a function or a class")
    for name in config.baseline_options or {}:
        check_name("baseline", name, BASELINES)
        if name not in config.baselines:
            raise ValueError(f"baseline_options.{name} is set, but {name} is not among the baselines")
