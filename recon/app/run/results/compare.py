"""Several runs as one table and one plot."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from recon.app.run.config.schema import GROUPS
from recon.app.run.results import pictures, tables
from recon.app.run.results.folder import Run, write
from recon.app.run.results.summary import SUMMARY_COLUMNS
from recon.app.run.results.tables import Row
from recon.tasks.declarations.values import nearest


def compare(runs: Sequence[Run], output: Path | None, metric: str = "psnr", x: str | None = None) -> str:
    """Write ``comparison.*`` in ``output``, if there is one, and return the table as text."""
    runs, keys = _told_apart(runs, x)
    rows = _rows(runs, keys)
    columns = [*keys, *SUMMARY_COLUMNS, *["unfinished"] * any(row["unfinished"] for row in rows)]
    columns += ["unconverged"] * any(row["unconverged"] for row in rows)
    columns += ["note"] * any("note" in row for row in rows)
    if output is None:
        return tables.as_text(rows, columns)
    output.mkdir(parents=True, exist_ok=True)
    write(output / "comparison.md", tables.as_markdown(rows, columns))
    write(output / "comparison.csv", tables.as_csv(rows, columns))
    write(output / "comparison.tex", tables.as_latex(rows, columns))
    if all(row[metric] is None for row in rows):
        metric = "seconds"  # images with no truth have no score
    figure = plot(rows, keys, metric, x)
    for kind in ("png", "pdf"):
        write(output / f"comparison.{kind}", pictures.render(figure, kind))
    return tables.as_text(rows, columns)


def by_label(runs: Sequence[Run]) -> dict[str, Path]:
    """Each run's folder, under the settings that tell it from the others."""
    runs, keys = _told_apart(runs, None)
    named = [", ".join(f"{key}={tables.cell(run.settings, key)}" for key in keys) or "recon" for run in runs]
    return {
        f"{name} ({n})" if named.count(name) > 1 else name: run.path
        for n, (name, run) in enumerate(zip(named, runs, strict=True))
    }


def _told_apart(runs: Sequence[Run], x: str | None) -> tuple[Sequence[Run], list[str]]:
    """The runs, with their code and folders as settings if need be, and the keys in which they differ, with ``x``."""
    runs = _with_code(runs)
    keys = _differences(runs)
    if x is not None and x not in keys:
        known = list(runs[0].settings)
        if x not in known:
            raise ValueError(f"unknown key {x!r}; did you mean {nearest(x, known)!r}?")
        keys.append(x)
    if len({repr([run.settings.get(key) for key in keys]) for run in runs}) < len(runs):
        common = os.path.commonpath([run.path.parent for run in runs])
        runs = [replace(run, settings=run.settings | {"run": str(run.path.relative_to(common))}) for run in runs]
        keys.append("run")
    return runs, keys


def plot(rows: Sequence[Row], keys: Sequence[str], metric: str, x: str | None) -> Figure:
    """``metric`` against ``x``, by default the number that takes most values. The other keys make the curves."""

    def values(key: str) -> list[Any]:
        return list(dict.fromkeys(row[key] for row in rows if row.get(key) is not None))

    def numeric(key: str) -> bool:
        return all(type(value) in (int, float) for value in values(key))

    x = x or max(reversed(keys), key=lambda key: (numeric(key), len(values(key))), default="method")
    curves: dict[str, list[Row]] = {}
    for row in rows:
        parts = [f"{key}={tables.cell(row, key)}" for key in keys if key != x and row.get(key) is not None]
        parts += [row["method"]] * (x != "method" and (row["method"] != "recon" or not parts))
        if row[metric] is not None:
            curves.setdefault(", ".join(parts) or metric, []).append(row)

    figure = Figure(figsize=(9, 4.5), layout="constrained")
    panel = figure.subplots()
    lines, labels, ticks = [], [], values(x)
    for number, (label, members) in enumerate(curves.items()):
        colour = f"C{number % 10}"
        points = sorted(
            (row[x] if numeric(x) else ticks.index(row[x]), row[metric]) for row in members if row.get(x) is not None
        )
        if points:
            lines += panel.plot(*zip(*points, strict=True), "o-" if numeric(x) else "o", color=colour)
            labels.append(label)
        # A baseline, or an automatic choice, has no place on the axis and is drawn as a level.
        for row in (row for row in members if row.get(x) is None):
            lines.append(panel.axhline(row[metric], color=colour, linestyle="--"))
            labels.append(f"{label}, default {x}" if row["method"] == "recon" else label)
    if ticks and numeric(x) and 0 < 8 * min(ticks) <= max(ticks):
        panel.set_xscale("log")
    if not numeric(x):
        names = [tables.printable(str(tick)) for tick in ticks]
        panel.set_xticks(range(len(ticks)), names, parse_math=False, rotation=20, ha="right")
    elif len(ticks) <= 10:
        panel.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
        panel.set_xticks([], minor=True)
    panel.set_xlabel(x, parse_math=False)
    panel.set_ylabel(tables.title(metric))
    panel.grid(alpha=0.25)
    pictures.legend(panel, lines, labels)
    return figure


def _with_code(runs: Sequence[Run]) -> list[Run]:
    """A module that was edited between the runs is one of their settings."""
    names = {name for run in runs for name in run.code}
    edited = sorted(name for name in names if len({run.code[name] for run in runs if name in run.code}) > 1)
    return [replace(run, settings=run.settings | {f"code.{n}": run.code.get(n) for n in edited}) for run in runs]


def _differences(runs: Sequence[Run]) -> list[str]:
    """The keys that differ between runs, less those that merely follow from a group chosen by name."""

    def variety(*keys: str) -> int:
        return len({repr([run.settings.get(key) for key in keys]) for run in runs})

    differing = [key for key in dict.fromkeys(key for run in runs for key in run.settings) if variety(key) > 1]
    typed = {key for run in runs for key in run.typed}
    groups = [key for key in differing if key in GROUPS and key in typed]

    def follows(key: str) -> bool:
        owners = ("experiment", key.partition(".")[0], "task" if key == "degradation.sigma" else "")
        causes = [group for group in groups if group in owners]
        return key not in typed and bool(causes) and variety(key, *causes) == variety(*causes)

    groups.sort(key=lambda group: group != "experiment")
    return [*groups, *(key for key in differing if key not in GROUPS and not follows(key))]


def _rows(runs: Sequence[Run], keys: Sequence[str]) -> list[Row]:
    rows: list[Row] = []
    baselines: dict[str, Row] = {}
    for run in runs:
        for method, figures in run.summary["methods"].items():
            shown = {key: run.settings.get(key) for key in keys if _can_affect(key, method)}
            row: Row = {
                **{key: str(value) if isinstance(value, list | dict) else value for key, value in shown.items()},
                "method": method,
                **figures,
                "unfinished": run.summary["images"] - run.summary["finished"],
                "unconverged": figures["images"] - sum(figures["statuses"].get(s, 0) for s in ("converged", "done")),
            }
            if method == "recon":
                rows.append(row)
            else:
                baselines.setdefault(repr([method, shown, figures["images"], figures["psnr"]]), row)
    rows += baselines.values()
    # Whether a key counts can depend on the data, as metrics.luminance does, so the figures have the last word.
    first: dict[str, int] = {}
    for number, row in enumerate(rows, 1):
        outcome = repr([row[column] for column in ("method", "images", "psnr", "ssim", "iterations")])
        if row["psnr"] is not None and first.setdefault(outcome, number) != number:
            rows[number - 1] = {**row, "note": f"same result as row {first[outcome]}"}
    return rows


def _can_affect(key: str, method: str) -> bool:
    """A baseline owes nothing to the prior or the solver, so runs that differ only in those share its row."""
    group, *names = key.split(".")
    if group == "baseline_options":
        return names[:1] == [method.removeprefix("skimage_")]
    if method == "recon":
        return group not in ("baselines", "output")
    return group not in ("prior", "solver", "baselines", "output", "device", "edition", "run", "track")
