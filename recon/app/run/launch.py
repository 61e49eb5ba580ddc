"""Check every job of a command, then hand them to Hydra."""

import argparse
import math
import os
import sys
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from recon.app.files.errors import EXPECTED
from recon.app.run.config.checks import settle
from recon.app.run.config.choices import as_meant, typed_values
from recon.app.run.config.composition import PRIMARY, interpolated, jobs, literal, session, spelled, typed
from recon.app.run.config.methods import methods_of
from recon.app.run.config.schema import GROUPS, Config, assign

if TYPE_CHECKING:
    from recon.app.run.methods.own_metrics import OwnMetrics
    from recon.app.run.results.tuning import Tuning


class _JobError(BaseException):
    """Carries an expected error past Hydra, which would print a line of its own for an ``Exception``."""


def launch(arguments: argparse.Namespace) -> int:
    try:
        return _launch(arguments)
    except _JobError as carrier:
        raise carrier.args[0] from None


def _launch(arguments: argparse.Namespace) -> int:
    files = [word for word in arguments.overrides if _is_experiment_file(word)]
    if len(files) > 1:
        raise ValueError(f"give one experiment file, not {len(files)}")
    words = [word for word in arguments.overrides if word not in files]
    if files and any(word.lstrip("+").startswith("experiment=") for word in words):
        raise ValueError("give an experiment file or experiment=NAME, not both")
    words += ["experiment=from_file"] * len(files)
    words += [f"{key}={value}" for key in ("scheduler", "workers") if (value := getattr(arguments, key)) is not None]
    overrides = [literal(word, arguments.multirun) for word in words]

    with session(arguments.config_dir, files[0] if files else None) as hydra:
        if arguments.list:
            for group in GROUPS:
                print(f"{group}: {', '.join(hydra.config_loader.get_group_options(group))}")
            return 0
        folder, sweep, composed = jobs(hydra, overrides, arguments.multirun)
        tuning = None if arguments.tuned is None else _tuning(arguments.tuned)
        configs = [_settled(job, job.hydra.overrides.task, os.getcwd(), tuning)[0] for job in composed]
        if arguments.show:
            print("---\n".join(OmegaConf.to_yaml(asdict(config)) for config in configs), end="")
            return 0

        from recon.app.run.evaluation import prepare
        from recon.app.run.methods.own_metrics import OwnMetrics
        from recon.app.run.results.compare import compare, written
        from recon.app.run.results.folder import config_for, discard, find_runs, read_json
        from recon.app.run.results.summary import succeeded
        from recon.app.run.results.sweeps import job_folders

        places = [folder / str(job.hydra.sweep.subdir) for job in composed] if sweep else [folder]
        if sweep and places == [folder / str(number) for number in range(len(places))]:
            places = job_folders(folder, configs)
        metrics = OwnMetrics()
        for place, config in zip(places, configs, strict=True):
            prepare(config_for(place, config, arguments.redo), metrics)
        if arguments.redo:
            for place in places or [path.parent for path in folder.glob("*/run.json")]:
                discard(place)
        # The default folder is named after the clock, which has moved on.
        overrides.append(literal(f"hydra.{'sweep' if sweep else 'run'}.dir={folder}", sweep=False))
        job = partial(run_job, metrics=metrics, tuning=tuning)
        if not sweep:
            hydra.run(PRIMARY, job, overrides)
            return 0 if succeeded(read_json(folder / "summary.json")) else 1
        hydra.multirun(PRIMARY, partial(job, places=places), [*overrides, "hydra.mode=MULTIRUN"])
    runs, columns = find_runs([folder]), configs[0].output.columns if configs else None
    print(f"\n{compare(runs, folder, across=columns or ())}\n\nWrote {written(folder)} in {folder}")
    return 0 if all(succeeded(run.summary) for run in runs) else 1


def _tuning(folder: Path) -> "Tuning":
    from recon.app.run.results.tuning import Tuning

    return Tuning.of(folder)


def _settled(
    composed: DictConfig, overrides: Sequence[str], cwd: str, tuning: "Tuning | None"
) -> tuple[Config, dict[str, Any], list[str]]:
    """The checked config, the values in it that come from ``tuning``, and any notes on those."""
    config = settle(as_meant(typed(composed, Config), overrides, cwd), cwd)
    tuned, notes = ({}, []) if tuning is None else tuning.best(config, typed_values(overrides))
    for key, value in tuned.items():
        assign(config, key, value)
    config = settle(config, cwd) if tuned else config
    methods_of(config)
    return config, tuned, notes


def run_job(
    composed: DictConfig, metrics: "OwnMetrics", places: Sequence[Path] = (), tuning: "Tuning | None" = None
) -> float:
    """One Hydra job. Returns the first method's mean PSNR, which an optimising sweeper can maximise."""
    from recon.app.run.evaluation import evaluate
    from recon.app.run.results.summary import succeeded

    hydra = HydraConfig.get()
    # A launcher's worker may be a process that has not seen this command's config folders.
    sys.path += [s.path for s in hydra.runtime.config_sources if s.schema == "user" and s.path not in sys.path]
    origin: dict[str, Any] = {
        "overrides": list(hydra.overrides.task),
        "overridden": list(typed_values(hydra.overrides.task)),
        "choices": {group: hydra.runtime.choices.get(group) for group in GROUPS},
        "spelled": spelled(composed),
    }
    title = f"Job {hydra.job.num}: {' '.join(hydra.overrides.task)}" if hydra.mode == RunMode.MULTIRUN else ""
    path = Path(hydra.runtime.cwd, places[hydra.job.num] if places else hydra.runtime.output_dir)
    try:
        config, tuned, notes = _settled(composed, hydra.overrides.task, hydra.runtime.cwd, tuning)
        origin |= {"derived": [*interpolated(composed), *tuned], "tuned": tuned}
        summary = evaluate(config, path, origin, title, metrics)
    except EXPECTED as error:
        raise _JobError(error) from None
    if tuning is not None:
        chosen = ", ".join(f"{key}={value}" for key, value in tuned.items())
        for note in (f"{chosen} scored best in {tuning.folder}", *notes):
            print(f"note: {note}", file=sys.stderr)
    psnr = next(iter(summary["methods"].values()))["psnr"]
    return psnr if succeeded(summary) and psnr is not None else math.nan


def _is_experiment_file(word: str) -> bool:
    return word.lower().endswith((".yaml", ".yml")) and ("=" not in word or os.path.isfile(word))
