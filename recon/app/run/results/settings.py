"""What tells runs apart, and how a table or a plot shows it."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any

from recon.app.run.config.schema import GROUPS
from recon.app.run.results import tables
from recon.app.run.results.folder import Run
from recon.tasks.declarations.values import nearest

#: Short names that ``--rows``, ``--columns`` and ``--x`` take.
ALIASES = {"sigma": "degradation.sigma"}
_OF_RECON = ("prior", "solver", "edition", "track")
_OF_METHODS = (*_OF_RECON, "method", "methods", "baselines", "baseline_options", "output", "device", "run", "code")
_PATHS = ("data.path", "data.truth", "task.psf", "task.mask", "task.holes")


def told_apart(runs: Sequence[Run], asked: Sequence[str] = ()) -> tuple[Sequence[Run], list[str]]:
    """The runs, with their dataset, code and folder as settings, and the keys in which they differ or ``asked``."""
    runs = _with_datasets(_with_code(runs))
    keys = _differences(runs)
    known = list(dict.fromkeys(key for run in runs for key in run.settings))
    for key in asked:
        if key not in (*known, "method"):
            raise ValueError(f"unknown key {key!r}; did you mean {nearest(key, ['method', *ALIASES, *known])!r}?")
        keys += [key] * (key not in (*keys, "method"))
    if len({repr([run.settings.get(key) for key in keys]) for run in runs}) < len(runs):
        common = os.path.commonpath([run.path.parent for run in runs])
        runs = [replace(run, settings=run.settings | {"run": str(run.path.relative_to(common))}) for run in runs]
        keys.append("run")
    return runs, keys


def sets_the_problem(key: str) -> bool:
    """Whether methods can be ranked only where this key is the same."""
    return key.partition(".")[0] not in _OF_METHODS


def can_affect(key: str, method: str, kind: str) -> bool:
    """A baseline owes nothing to the prior or the solver, so runs that differ only in those share its row."""
    group, _, name = key.partition(".")
    if group == "baseline_options":
        return name.partition(".")[0] == method.removeprefix("skimage_")
    if group == "methods":
        return f"{name}.".startswith(f"{method}.")
    unaffected = {"recon": (), "own": _OF_RECON, "baseline": (*_OF_RECON, "device", "run")}[kind]
    return group not in (*unaffected, "baselines", "output")


def kind_of(method: str, figures: dict[str, Any]) -> str:
    return figures.get("kind", "recon" if method == "recon" else "baseline")  # up to format 2 none is stored


class Spelling:
    """Values as their author would write them: a level as the fraction that was given, and a path by its name."""

    def __init__(self, runs: Sequence[Run]) -> None:
        self._texts = {(key, run.settings[key]): text for run in runs for key, text in run.spelled.items()}
        for key in _PATHS:
            paths = [path for run in runs if isinstance(path := run.settings.get(key), str) and os.path.isabs(path)]
            self._texts |= {(key, path): name for path, name in _shortest(paths).items()}

    def value(self, key: str, value: Any) -> Any:
        return str(value) if isinstance(value, list | dict) else self._texts.get((key, value), value)

    def text(self, key: str, value: Any) -> str:
        return tables.cell({key: self.value(key, value)}, key)

    def heading(self, key: str, value: Any) -> str:
        """The value, with its key unless it speaks for itself."""
        is_name = key in ("method", "dataset", "data.path", "data.name", "run", *GROUPS)
        return self.text(key, value) if is_name else f"{title(key)} = {self.text(key, value)}"


def title(key: str) -> str:
    return "σ" if key == "degradation.sigma" else key


def _shortest(paths: Sequence[str]) -> dict[str, str]:
    """The name of each path, less what all end in, such as ``HR`` in ``Set5/HR`` and ``Set14/HR``."""
    parts = {path: PurePath(path).parts for path in paths}
    while len(parts) > 1 and len({own[-1:] for own in parts.values()}) == 1:
        parts = {path: own[:-1] for path, own in parts.items()}
    length = 1
    while len({own[-length:] for own in parts.values()}) < len(parts):
        length += 1
    return {path: "/".join(own[-length:]) for path, own in parts.items()}


def _with_datasets(runs: Sequence[Run]) -> list[Run]:
    names = _shortest([path for run in runs if (path := run.settings["data.path"]) and not run.settings["data.name"]])

    def dataset(settings: dict[str, Any]) -> str:
        return (
            settings["data.name"] or names.get(settings["data.path"]) or ", ".join(settings["data.images"] or ["all"])
        )

    return [replace(run, settings=run.settings | {"dataset": dataset(run.settings)}) for run in runs]


def _with_code(runs: Sequence[Run]) -> list[Run]:
    """A module or a file that was changed between the runs is one of their settings."""
    names = {name for run in runs for name in run.code}
    edited = sorted(name for name in names if len({run.code[name] for run in runs if name in run.code}) > 1)
    return [replace(run, settings=run.settings | {f"code.{n}": run.code.get(n) for n in edited}) for run in runs]


def _differences(runs: Sequence[Run]) -> list[str]:
    """The keys that differ between runs, less those that merely follow from a group chosen by name."""

    def variety(*keys: str) -> int:
        return len({repr([run.settings.get(key) for key in keys]) for run in runs})

    every = dict.fromkeys(key for run in runs for key in run.settings if key != "dataset")
    differing = [key for key in every if variety(key) > 1]
    typed = {key for run in runs for key in run.typed}
    groups = [key for key in differing if key in GROUPS and key in typed]

    def follows(key: str) -> bool:
        owners = ("experiment", key.partition(".")[0], "task" if key == "degradation.sigma" else "")
        causes = [group for group in groups if group in owners]
        return key not in typed and bool(causes) and variety(key, *causes) == variety(*causes)

    groups.sort(key=lambda group: group != "experiment")
    return [*groups, *(key for key in differing if key not in GROUPS and not follows(key))]
