"""What ``track=`` recorded, as plots and as a table."""

import json
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from recon.app.pages import pictures
from recon.app.run.results import tables
from recon.app.run.results.folder import write

#: For one image: a list for each of ``AXES``, and for each quantity that was tracked.
Curves = Mapping[str, Sequence[Any]]

AXES = ("iteration", "epochs", "seconds")
TITLES = {"objective": "objective", "psnr": "PSNR (dB)", "distance": "distance to the minimiser (dB)"}
_MOST_IMAGES = 10


def tracked(record: Mapping[str, Any], quantity: str) -> dict[str, Curves]:
    """The curves of each method that has a value of this quantity for the record's image."""
    found = record.get("curves", {}).items()
    return {method: curves for method, curves in found if any(v is not None for v in curves.get(quantity, ()))}


def plot(groups: Mapping[str, Sequence[Curves]], quantity: str, axes: Sequence[str] = AXES) -> Figure:
    """A panel for each of ``axes``, and a colour for each group."""
    figure = Figure(figsize=(9 if len(axes) == 1 else 12, 4.2 if len(axes) == 1 else 3.4), layout="constrained")
    panels = figure.subplots(1, len(axes), sharey=True, squeeze=False)[0]
    lines = {}
    for panel, axis in zip(panels, axes, strict=True):
        for number, (label, members) in enumerate(groups.items()):
            for curves in members:
                style = f"C{number % 10}" + ("o" if len(curves[axis]) == 1 else "-")
                (lines[label],) = panel.plot(curves[axis], curves[quantity], style, linewidth=1.3)
        panel.set_xlabel(axis)
        panel.grid(alpha=0.25)
    values = [v for members in groups.values() for curves in members for v in curves[quantity] if v is not None]
    if quantity == "objective" and 0 < 10 * min(values) < max(values):
        panels[0].set_yscale("log")
    panels[0].set_ylabel(TITLES[quantity])
    pictures.legend(panels[-1], list(lines.values()), list(lines))
    return figure


def overlay(runs: Mapping[str, Path], quantity: str, x: str | None, output: Path) -> None:
    """Write ``curves.*`` for the runs in these folders, each under its label."""
    if x is not None and x not in AXES:
        raise ValueError(f"with --curve, --x is one of {', '.join(AXES)}, not {x!r}")
    found = {
        ", ".join(part for part in (label, method) if part != "recon") or label: images
        for label, path in runs.items()
        for method, images in _read(path, quantity).items()
    }
    columns = (*AXES, quantity)
    rows = [
        {"run": label, "image": image, **dict(zip(columns, point, strict=True))}
        for label, images in found.items()
        for image, curves in images.items()
        for point in zip(*(curves[column] for column in columns), strict=True)
    ]
    groups = {label: list(islice(images.values(), _MOST_IMAGES)) for label, images in found.items()}
    figure = plot(groups, quantity, AXES if x is None else [x])
    output.mkdir(parents=True, exist_ok=True)
    write(output / "curves.csv", tables.as_csv(rows, ("run", "image", *columns)))
    for kind in ("png", "pdf"):
        write(output / f"curves.{kind}", pictures.render(figure, kind))


def _read(run: Path, quantity: str) -> dict[str, dict[str, Curves]]:
    """By method and image."""
    with (run / "records.jsonl").open("rb") as journal:  # an image's last line counts, and a kill can leave half of one
        records = (json.loads(line) for line in journal if line.endswith(b"\n"))
        latest = {record["image"]: tracked(record, quantity) for record in records}
    found: dict[str, dict[str, Curves]] = {}
    for image in sorted(latest):
        for method, curves in latest[image].items():
            found.setdefault(method, {})[image] = curves
    if not found:
        raise ValueError(
            f"the run in {run} has recorded no {quantity}; that needs track=[{quantity}], and a finite value"
        )
    return found
