"""The usual figure of a paper: one crop across all methods, with each one's score. It is made of the runs' previews."""

import base64
import io
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from PIL import Image

from recon.app.pages import pictures
from recon.app.pages.page import printable
from recon.app.run.results.folder import Run
from recon.app.run.results.settings import Spelling, can_affect, kind_of, sets_the_problem

_MOST_ROWS, _MOST_METHODS, _INCHES = 12, 12, 1.7


def crops(runs: Sequence[Run], keys: Sequence[str], image: str | None) -> Figure | None:
    """A row for each set of data, from its first seed. It shows ``image``, or else the first one of the gallery."""
    spelling, problem = Spelling(runs), [key for key in keys if sets_the_problem(key) and key != "seed"]
    rows: dict[str, dict[str, Any]] = {}
    for run in runs:
        if (preview := _preview(run, image)) is None:
            continue
        name = "\n".join(dict.fromkeys(spelling.heading(key, run.settings.get(key)) for key in _named(problem)))
        row = rows.setdefault(name, {**preview, "methods": {}, "seed": run.settings["seed"]})
        for method, figures in run.summary["methods"].items():
            if method in preview["zoom"] and (row["seed"], row["box"]) == (run.settings["seed"], preview["box"]):
                own = (
                    key
                    for key in keys
                    if not sets_the_problem(key) and can_affect(key, method, kind_of(method, figures))
                )
                parts = [spelling.heading(key, run.settings[key]) for key in own if run.settings.get(key) is not None]
                label = "\n".join([method] * (method != "recon" or not parts) + parts)
                row["methods"][label] = preview["zoom"][method], _score(preview, method)
    if image is not None and not rows:
        raise ValueError(f"no run has {image!r} in its gallery; name one in report.html, or raise output.gallery")
    return _figure(dict(list(rows.items())[:_MOST_ROWS])) if rows else None


def _named(keys: Sequence[str]) -> list[str]:
    return ["dataset" if key in ("data.path", "data.truth", "data.name") else key for key in keys]


def _preview(run: Run, image: str | None) -> dict[str, Any] | None:
    for path in sorted((run.path / ".previews").glob("*.json"), key=lambda path: int(path.stem)):
        preview = json.loads(path.read_bytes())
        if image in (None, preview.get("image")):
            return preview
    return None


def _score(preview: dict[str, Any], label: str) -> str:
    return preview["captions"][label].removeprefix(label).removeprefix(", ").partition(",")[0]


def _pixels(uri: str) -> np.ndarray:
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(uri.partition(",")[2]))))


def _figure(rows: dict[str, dict[str, Any]]) -> Figure:
    methods = list(dict.fromkeys(label for row in rows.values() for label in row["methods"]))[:_MOST_METHODS]
    labels = ["input", *methods, *["truth"] * any("truth" in row["zoom"] for row in rows.values())]
    size = _INCHES * (len(labels) + 1) + 0.5, (_INCHES + 0.3) * len(rows) + 0.3
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(len(rows), len(labels) + 1, squeeze=False)
    for (name, row), (whole, *panels) in zip(rows.items(), grid, strict=True):
        whole.imshow(_pixels(row["whole"]["input"]), "gray", vmin=0, vmax=255, extent=(0, 100, 100, 0))
        whole.set_aspect(1 / row["aspect"])
        whole.add_patch(Rectangle(row["box"][:2], *row["box"][2:], fill=False, edgecolor="#ffd33d"))
        whole.set_ylabel(name, parse_math=False)
        whole.set_xlabel(pictures.shortened(printable(row.get("image", ""))), parse_math=False)
        ends = {end: (row["zoom"][end], _score(row, end)) for end in ("input", "truth") if end in row["zoom"]}
        for panel, label in zip(panels, labels, strict=True):
            if (shown := (ends | row["methods"]).get(label)) is None:
                panel.set_frame_on(False)
                continue
            panel.imshow(_pixels(shown[0]), "gray", vmin=0, vmax=255, interpolation="nearest")
            panel.set_xlabel(shown[1], parse_math=False)
    for panel, label in zip(grid[0, 1:], labels, strict=True):
        panel.set_title("\n".join(map(printable, label.split("\n"))), fontsize=10, parse_math=False)
    for panel in grid.flat:
        panel.set(xticks=[], yticks=[])
    return figure
