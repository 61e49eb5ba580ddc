"""``--tuned``: give a job the settings that scored best in an earlier sweep, under the same degradation."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

from recon.app.run.config.schema import GROUPS, SELECTORS, Config, flatten
from recon.app.run.results.folder import Run, find_runs
from recon.app.run.results.settings import can_affect, kind_of, sets_the_problem, varying

_FREE = ("data", "seed", "metrics", "output", "device")  # these may differ between the two sweeps


@dataclass(frozen=True)
class Tuning:
    folder: Path
    runs: Sequence[Run]
    #: The keys that differ between its runs.
    keys: Sequence[str]

    @classmethod
    def of(cls, folder: Path) -> "Tuning":
        runs = find_runs([folder])
        keys = [key for key in varying(runs) if key not in GROUPS and key.partition(".")[0] not in _FREE]
        if all(map(sets_the_problem, keys)):
            raise ValueError(
                f"--tuned needs a sweep over a method's setting, such as prior.weight, and {folder} is none"
            )
        return cls(folder, runs, keys)

    def best(self, config: Config, typed: Collection[str]) -> tuple[dict[str, Any], list[str]]:
        """The values for a job in which the ``typed`` keys are fixed, and what to say of them."""
        own = flatten(asdict(config))
        typed = {*typed, *(f"{group}.{name}" for group, name in SELECTORS.items() if group in typed)}
        open_keys = [key for key in self.keys if not sets_the_problem(key) and key not in typed]
        if not open_keys:
            raise ValueError(f"the command sets all that {self.folder} has swept; leave out the keys to be tuned")
        fixed = [key for key in own if key.startswith("degradation.") or key == "task.name"]
        runs = self._alike(own, [*fixed, *(key for key in self.keys if key not in open_keys)])
        values, notes = dict[str, Any](), []
        for method, keys in _by_method(open_keys, runs[0]).items():
            values |= dict(zip(keys, _winner(runs, method, keys), strict=True))
        for key, value in values.items():
            tried: list[Any] = [run.settings.get(key) for run in runs]
            if (
                all(type(x) in (int, float) for x in tried)
                and len(set(tried)) > 2
                and value in (min(tried), max(tried))
            ):
                notes.append(f"the best {key}, {value:g}, is at the end of those tried, so a better one may lie beyond")
        if any(
            all(value == own.get(key) for key, value in run.settings.items() if key.startswith("data.")) for run in runs
        ):
            notes.append("these are the data that the settings were tuned on, so the scores will flatter them")
        return values, notes

    def _alike(self, own: Mapping[str, Any], keys: Sequence[str]) -> Sequence[Run]:
        runs = self.runs
        for key in keys:
            tried = [run.settings[key] for run in runs if key in run.settings]
            if tried and not (runs := [run for run in runs if run.settings.get(key) == own.get(key)]):
                known = ", ".join(dict.fromkeys(map(str, tried)))
                raise ValueError(
                    f"{self.folder} has no run with {key}={own.get(key)} to take settings from, only {known}"
                )
        return runs


def _by_method(keys: Sequence[str], run: Run) -> dict[str, list[str]]:
    """A key is judged by the first method that it affects."""
    found: dict[str, list[str]] = {}
    for key in keys:
        methods = [name for name, own in run.summary["methods"].items() if can_affect(key, name, kind_of(name, own))]
        if methods:
            found.setdefault(methods[0], []).append(key)
    return found


def _winner(runs: Sequence[Run], method: str, keys: Sequence[str]) -> list[Any]:
    """The values with the best PSNR, as a mean over any seeds and datasets. One that has failed an image cannot win."""
    groups: dict[str, list[Run]] = {}
    for run in runs:
        groups.setdefault(repr([run.settings.get(key) for key in keys]), []).append(run)

    def is_scored(run: Run) -> bool:
        figures = run.summary["methods"].get(method, {})
        return figures.get("psnr") is not None and figures["images"] == run.summary["images"]

    whole = [group for group in groups.values() if all(map(is_scored, group))]
    if not whole:
        raise ValueError(f"no run of that sweep has a PSNR of {method} for all its images")
    best = max(whole, key=lambda group: fmean(run.summary["methods"][method]["psnr"] for run in group))
    return [best[0].settings.get(key) for key in keys]
