"""What a command means beyond Hydra's merge, which knows only the order of its files."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path

from recon.app.run.config.checks import prior_names
from recon.app.run.config.degradations import DEGRADATIONS
from recon.app.run.config.schema import SAMPLES, SELECTORS, Config, DataConfig
from recon.app.run.config.tasks import TASKS


def typed_values(overrides: Sequence[str]) -> dict[str, str]:
    return {key.lstrip("+~"): value for key, _, value in (override.partition("=") for override in overrides)}


def plain_choices(group: str) -> Collection[str]:
    """The choices of a group that set its selector to their own name."""
    if group == "prior":
        return prior_names()
    if group == "data":
        return ("folder", "paired", "degraded", "torchvision")
    return TASKS if group == "task" else DEGRADATIONS


def as_meant(config: Config, overrides: Sequence[str], cwd: str) -> Config:
    """A group that the command line chooses wins over an experiment, and a path replaces the sample images."""
    typed = typed_values(overrides)
    for group, selector in SELECTORS.items():
        if "experiment" in typed and f"{group}.{selector}" not in typed and typed.get(group) in plain_choices(group):
            setattr(getattr(config, group), selector, typed[group])
    data = config.data
    if data.path is not None and data.kind == "sample" and not {"data", "data.kind"} & set(typed):
        data.kind = "paired" if data.truth is not None else "torchvision" if data.name is not None else "folder"
    if data.kind != "sample" and "data.images" not in typed and _names_only_samples(data, cwd):
        data.images = None
    return config


def _names_only_samples(data: DataConfig, cwd: str) -> bool:
    """Such names are left over from the default data or from an experiment, unless the folder has one of them."""
    folder = Path(cwd, os.path.expanduser(data.path or ""))
    return all(name in SAMPLES and not (folder / name).exists() for name in data.images or [""])
