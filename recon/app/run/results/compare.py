"""Several runs as one table and one plot."""

import math
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from matplotlib.figure import Figure

from recon.app.pages import pictures
from recon.app.run.results import tables
from recon.app.run.results.by_image import by_image
from recon.app.run.results.crops import crops
from recon.app.run.results.folder import Run, write
from recon.app.run.results.pivot import Pivot
from recon.app.run.results.settings import ALIASES, Spelling, can_affect, kind_of, title, told_apart
from recon.app.run.results.summary import summary_columns
from recon.app.run.results.tables import Row
from recon.tasks.options.values import check_name


def compare(
    runs: Sequence[Run],
    output: Path | None,
    metrics: Sequence[str] = ("psnr",),
    x: str | None = None,
    down: Sequence[str] = (),
    across: Sequence[str] = (),
    image: str | None = None,
) -> str:
    """Write ``comparison.*`` and ``crops.*`` in ``output``, if there is one, and return the table as text.

    With keys ``down`` or ``across`` it is a ``Pivot``. The plot is of the first metric.
    """
    down, across = ([ALIASES.get(key, key) for key in keys] for keys in (down, across))
    x = x and ALIASES.get(x, x)
    pivoted, keys = told_apart(runs, [key for key in (*down, *across) if key != "image"])
    is_by_image = "image" in (*down, *across)
    pivoted = [part for run in pivoted for part in by_image(run)] if is_by_image else pivoted
    runs, keys_with_x = told_apart(runs, [x] if x else [])
    rows, spelling = _rows(runs, keys_with_x), Spelling(runs)
    columns = summary_columns(run.summary for run in runs)
    for metric in metrics:
        check_name("metric", metric, columns[1:-2])
    if tuple(metrics) == ("psnr",) and all(row["psnr"] is None for row in rows):
        metrics = ["seconds"]  # images with no truth have no score
    if down or across:
        pivot = Pivot(pivoted, keys + ["image"] * is_by_image, down, across, list(dict.fromkeys(metrics)))
        text, files = pivot.as_text(), {"md": pivot.as_markdown(), "csv": pivot.as_csv(), "tex": pivot.as_latex()}
    else:
        flags = [flag for flag in ("unfinished", "unconverged", "note") if any(row.get(flag) for row in rows)]
        columns = [*keys_with_x, *columns, *flags]
        shown = [{key: spelling.value(key, value) for key, value in row.items()} for row in rows]
        text, files = tables.as_text(shown, columns), {"csv": tables.as_csv(rows, columns)}
        files |= {"md": tables.as_markdown(shown, columns), "tex": tables.as_latex(shown, columns)}
    if output is not None:
        figures = {"comparison": plot(rows, keys_with_x, metrics[0], x, spelling), "crops": crops(runs, keys, image)}
        output.mkdir(parents=True, exist_ok=True)
        for kind, content in files.items():
            write(output / f"comparison.{kind}", content)
        for path, figure in ((output / f"{n}.{kind}", f) for n, f in figures.items() for kind in ("png", "pdf")):
            write(path, pictures.render(figure, path.suffix[1:])) if figure else path.unlink(missing_ok=True)
    return text


def written(output: Path) -> str:
    return "comparison.md, .csv, .tex, .png and .pdf" + ", crops.png and .pdf" * (output / "crops.png").exists()


def by_label(runs: Sequence[Run]) -> dict[str, Path]:
    """Each run's folder, under the settings that tell it from the others."""
    runs, keys = told_apart(runs)
    spelling = Spelling(runs)
    named = [", ".join(f"{key}={spelling.text(key, run.settings.get(key))}" for key in keys) or "recon" for run in runs]
    return {
        f"{name} ({n})" if named.count(name) > 1 else name: run.path
        for n, (name, run) in enumerate(zip(named, runs, strict=True))
    }


def plot(
    rows: Sequence[Row], keys: Sequence[str], metric: str, x: str | None, spelling: Spelling | None = None
) -> Figure:
    """``metric`` against ``x``, by default the number that takes most values. The other keys make the curves.

    A curve goes through the mean over seeds.
    """
    spelling = spelling or Spelling([])

    def values(key: str) -> list[Any]:
        return list(dict.fromkeys(row[key] for row in rows if row.get(key) is not None))

    def numeric(key: str) -> bool:
        return all(type(value) in (int, float) for value in values(key))

    keys = [key for key in keys if key != "seed"] or keys
    x = x or max(reversed(keys), key=lambda key: (numeric(key), len(values(key))), default="method")
    curves: dict[str, list[Row]] = {}
    for row in rows:
        parts = [spelling.heading(key, row[key]) for key in keys if key != x and row.get(key) is not None]
        parts += [row["method"]] * (x != "method" and (len(values("method")) > 1 or not parts))
        if row.get(metric) is not None and math.isfinite(row[metric]):
            curves.setdefault(", ".join(parts) or metric, []).append(row)

    figure = Figure(figsize=(9, 4.5), layout="constrained")
    panel = figure.subplots()
    lines, labels, ticks = [], [], values(x)
    for number, (label, members) in enumerate(curves.items()):
        colour = f"C{number % 10}"
        means = {at: fmean(row[metric] for row in members if row.get(x) == at) for at in {r.get(x) for r in members}}
        if points := sorted((at if numeric(x) else ticks.index(at), means[at]) for at in means if at is not None):
            style = "osD^v"[number // 10 % 5] + "-" * numeric(x)
            lines += panel.plot(*zip(*points, strict=True), style, color=colour)
            labels.append(label)
        # A baseline, or an automatic choice, has no place on the axis and is drawn as a level.
        if None in means:
            lines.append(panel.axhline(means[None], color=colour, linestyle="--"))
            labels.append(f"{label}, default {x}" if members[0]["method"] == "recon" else label)
    if ticks and numeric(x) and 0 < 8 * min(ticks) <= max(ticks):
        panel.set_xscale("log")
    if not numeric(x):
        names = [spelling.text(x, tick) for tick in ticks]
        panel.set_xticks(range(len(ticks)), names, parse_math=False, rotation=20, ha="right")
    elif len(ticks) <= 10:
        panel.set_xticks(ticks, [name if isinstance(name := spelling.value(x, t), str) else f"{t:.3g}" for t in ticks])
        panel.set_xticks([], minor=True)
    panel.set_xlabel(title(x), parse_math=False)
    panel.set_ylabel(tables.title(metric), parse_math=False)
    panel.grid(alpha=0.25)
    pictures.legend(panel, lines, labels)
    return figure


def _rows(runs: Sequence[Run], keys: Sequence[str]) -> list[Row]:
    own: dict[str, Row] = {}
    baselines: dict[str, Row] = {}
    for run in runs:
        for method, figures in run.summary["methods"].items():
            kind = kind_of(method, figures)
            shown = {key: run.settings.get(key) for key in keys if can_affect(key, method, kind)}
            row: Row = {
                **{key: str(value) if isinstance(value, list | dict) else value for key, value in shown.items()},
                "method": method,
                **figures,
                "unfinished": run.summary["images"] - run.summary["finished"],
                "unconverged": figures["images"] - sum(figures["statuses"].get(s, 0) for s in ("converged", "done")),
            }
            (baselines if kind == "baseline" else own).setdefault(
                repr([method, shown, figures["images"], figures["psnr"]]), row
            )
    rows = [*own.values(), *baselines.values()]
    # Whether a key counts can depend on the data, as metrics.luminance does, so the figures have the last word.
    first: dict[str, int] = {}
    for number, row in enumerate(rows, 1):
        outcome = repr([row[column] for column in ("method", "images", "psnr", "ssim", "iterations")])
        if row["psnr"] is not None and first.setdefault(outcome, number) != number:
            rows[number - 1] = {**row, "note": f"same result as row {first[outcome]}"}
    return rows
