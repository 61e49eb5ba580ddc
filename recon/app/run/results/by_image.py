"""A run's figures for each of its images, as ``metrics.csv`` has them."""

import csv
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from recon.app.run.results.folder import Run
from recon.app.run.results.summary import summary_columns

#: In place of an image's name: the mean over all of them.
MEAN = "mean"


def image_names(run: Run) -> frozenset[str]:
    return frozenset(row["image"] for row in _rows(run))


def by_image(run: Run) -> list[Run]:
    """A run of its own for each image, with its name as the setting ``image``, and then the whole run."""
    figures: dict[str, dict[str, Any]] = {}
    metrics = summary_columns([run.summary])[1:-2]
    for row in _rows(run):
        own: dict[str, Any] = {metric: float(row[metric]) if row.get(metric) else None for metric in metrics}
        own |= {"images": int(row["status"] != "failed")}
        figures.setdefault(row["image"], {})[row["method"]] = own
    summaries = {name: _summary_of_one(run.summary, own) for name, own in figures.items()}
    parts = [*summaries.items(), (MEAN, run.summary)]
    return [replace(run, settings=run.settings | {"image": name}, summary=summary) for name, summary in parts]


def _summary_of_one(whole: dict[str, Any], figures: dict[str, Any]) -> dict[str, Any]:
    """An image's rows are in the order of the methods. Their labels may have been changed to suit a spreadsheet."""
    pairs = zip(whole["methods"].items(), figures.values(), strict=True)
    return whole | {"images": 1, "methods": {label: means | own for (label, means), own in pairs}}


def _rows(run: Run) -> Iterator[dict[str, str]]:
    if (path := run.path / "metrics.csv").exists():
        with path.open(encoding="utf-8", newline="") as file:
            yield from csv.DictReader(file)
