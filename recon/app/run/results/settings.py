"""What tells runs apart, and how a table or a plot shows it."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any

from recon.app.pages.page import printable
from recon.app.run.config.schema import GROUPS
from recon.app.run.results import tables
from recon.app.run.results.by_image import image_names
from recon.app.run.results.folder import Run
from recon.io.mat import split_choice
from recon.tasks.options.files import File
from recon.tasks.options.keywords import OPTIONS
from recon.tasks.options.values import nearest

#: Short names that ``--rows``, ``--columns`` and ``--x`` take.
ALIASES = {"sigma": "degradation.sigma"}
_OF_RECON = ("prior", "solver", "edition", "track")
_OF_METHODS = (*_OF_RECON, "method", "methods", "baselines", "baseline_options", "output", "device", "run", "code")
#: What a method is told. A file belongs to the data.
_TOLD = {option.config_key for option in OPTIONS.values() if not isinstance(option.value, File)}
_PATHS = ("data.path", "data.truth", "task.psf", "task.mask", "task.holes", "prior.weights")
_NAMES = ("method", "dataset", "image", "data.path", "data.name", "run", "task.psf", *GROUPS)


def told_apart(runs: Sequence[Run], asked: Sequence[str] = ()) -> tuple[Sequence[Run], list[str]]:
    """The runs, with their dataset, code and folder as settings, and the keys in which they differ or ``asked``."""
    runs = _with_images(_with_datasets(_with_code(runs)))
    keys = _differences(runs)
    known = list(dict.fromkeys(key for run in runs for key in run.settings))
    for key in asked:
        if key not in (*known, "method"):
            choices = ["method", "image", *ALIASES, *known]
            raise ValueError(f"unknown key {key!r}; did you mean {nearest(key, choices)!r}?")
        keys += [key] * (key not in (*keys, "method"))
    if len({repr([run.settings.get(key) for key in keys]) for run in runs}) < len(runs):
        common = os.path.commonpath([run.path.parent for run in runs])
        runs = [replace(run, settings=run.settings | {"run": str(run.path.relative_to(common))}) for run in runs]
        keys.append("run")
    return runs, keys


def sets_the_problem(key: str) -> bool:
    """Whether methods can be ranked only where this key is the same."""
    return key.partition(".")[0] not in _OF_METHODS and key not in _TOLD


def problem_of(run: Run) -> str:
    """All that decides the data and their score, but for the seed. The names of the groups decide nothing."""
    keys = (key for key in run.settings if sets_the_problem(key) and not key.startswith("metrics.custom"))
    return repr({key: run.settings[key] for key in keys if key not in (*GROUPS, "seed") and run.settings[key]})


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
        files = {(key, path): name for (key, path), name in self._texts.items() if key == "task.psf"}
        self._stems: dict[Any, str] = _without_suffixes(files)
        images = {run.settings["image"] for run in runs if "image" in run.settings}
        self._stems |= _without_suffixes({("image", name): name for name in images})

    def value(self, key: str, value: Any) -> Any:
        return str(value) if isinstance(value, list | dict) else self._texts.get((key, value), value)

    def text(self, key: str, value: Any) -> str:
        return tables.cell({key: self.value(key, value)}, key)

    def heading(self, key: str, value: Any) -> str:
        """The value, with its key unless it speaks for itself."""
        if key == "task.factor" and isinstance(value, int):
            return f"×{value}"
        text = self._stems.get((key, value) if isinstance(value, str) else None) or self.text(key, value)
        return text if key in _NAMES else f"{title(key)} = {text}"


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


def _without_suffixes(names: dict[Any, str]) -> dict[Any, str]:
    """Nothing, if two would then read alike."""

    def stem(name: str) -> str:
        file, choice = split_choice(name)
        return printable(os.path.splitext(file)[0] + f":{choice}" * bool(choice))

    stems = {key: stem(name) for key, name in names.items()}
    return stems if len(set(stems.values())) == len(stems) else {}


def _with_images(runs: Sequence[Run]) -> Sequence[Run]:
    """If one folder held other images for one run than for another, they are one of their settings."""
    names = {run.path: image_names(run) for run in runs}
    whole = [run for run in runs if run.summary["finished"] == run.summary["images"]]
    by_source: dict[str, set[frozenset[str]]] = {}
    for run in whole:
        source = repr([value for key, value in run.settings.items() if key.startswith("data.")])
        by_source.setdefault(source, set()).add(names[run.path])
    if all(len(sets) == 1 for sets in by_source.values()):
        return runs

    def label(own: frozenset[str]) -> str:
        return f"{len(own)} ({hashlib.sha256(repr(sorted(own)).encode()).hexdigest()[:4]})"

    return [replace(run, settings=run.settings | {"image set": label(names[run.path])}) for run in runs]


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


def _variety(runs: Sequence[Run], *keys: str) -> int:
    return len({repr([run.settings.get(key) for key in keys]) for run in runs})


def varying(runs: Sequence[Run]) -> list[str]:
    """The keys that differ between runs, less those that only refer to others, as ``${degradation.sigma}`` does."""
    every = dict.fromkeys(key for run in runs for key in run.settings if key != "dataset")
    differing = [key for key in every if _variety(runs, key) > 1]
    typed, derived = {key for run in runs for key in run.typed}, {key for run in runs for key in run.derived}
    # Older run folders do not say which keys those are, but a copy shows by its values.
    for key in set(differing) - typed:
        if any(all(run.settings.get(key) == run.settings.get(other) for run in runs) for other in typed & {*differing}):
            derived.add(key)
    causes = [key for key in differing if key not in derived]
    return [key for key in differing if key in causes or _variety(runs, key, *causes) > _variety(runs, *causes)]


def _differences(runs: Sequence[Run]) -> list[str]:
    """The keys that vary, less those that merely follow from a group chosen by name."""
    differing, typed = varying(runs), {key for run in runs for key in run.typed}
    groups = [key for key in differing if key in GROUPS and key in typed]

    def follows(key: str) -> bool:
        owners = ("experiment", key.partition(".")[0], "task" if key == "degradation.sigma" else "")
        causes = [group for group in groups if group in owners]
        return key not in typed and bool(causes) and _variety(runs, key, *causes) == _variety(runs, *causes)

    groups.sort(key=lambda group: group != "experiment")
    return [*groups, *(key for key in differing if key not in GROUPS and not follows(key))]
