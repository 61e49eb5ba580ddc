"""One self-contained page. Its size depends on the gallery, not on the number of images."""

import heapq
from collections.abc import Iterable, Mapping
from itertools import islice
from statistics import fmean
from typing import Any

from recon.app.pages import pictures
from recon.app.pages.page import printable, render
from recon.app.run.config.checks import simulated
from recon.app.run.config.keywords import degradation_keys
from recon.app.run.config.methods import methods_of
from recon.app.run.config.schema import Config
from recon.app.run.config.tasks import TASKS
from recon.app.run.results import curves, tables
from recon.app.run.results.folder import RunFolder
from recon.app.run.results.summary import alerts, summary_columns, summary_rows
from recon.tasks.options.keywords import USUAL_TOL

_MOST_ROWS = 100
_MOST_CURVES = 10


def report(folder: RunFolder, config: Config, summary: dict[str, Any]) -> str:
    gallery, lead = [], next(iter(summary["methods"]))
    histories: dict[str, Any] = {}
    for index in folder.gallery:
        record, preview = folder.record(index), folder.preview(index)
        if record and preview:
            gallery.append({**preview, "name": printable(record["image"])})
            if record["history"] and len(histories) < _MOST_CURVES:
                histories[record["image"]] = record["history"]

    tracked = {}
    for quantity in config.track:
        found = (
            (pictures.shortened(record["image"]) + f", {method}" * (method != "recon"), [one])
            for record in folder.records()
            for method, one in curves.tracked(record, quantity).items()
        )
        if groups := dict(islice(found, _MOST_CURVES)):
            tracked[curves.TITLES[quantity]] = pictures.svg_uri(curves.plot(groups, quantity))

    total = summary["finished"] * len(summary["methods"])
    if total <= _MOST_ROWS:
        rows, note = list(folder.rows()), ""
    else:
        scored = (row for row in folder.rows() if row["method"] == lead and row["psnr"] is not None)
        rows = heapq.nsmallest(_MOST_ROWS, scored, key=lambda row: row["psnr"])
        note = f"The {len(rows)} images with the lowest PSNR." if rows else f"The first {_MOST_ROWS} rows."
        note += f" All {total} rows are in metrics.csv."
        rows = rows or list(islice(folder.rows(), _MOST_ROWS))

    count = summary["images"]
    priors = dict.fromkeys(row["prior"] for row in folder.rows() if row["prior"])
    with_prior = "" if config.task.name == "problem" or config.methods else f", prior {', '.join(priors) or 'unknown'}"
    return render(
        "report",
        heading=f"recon: {config.task.name}, {count} image{'s' * (count != 1)}{with_prior}",
        model=_model(config, _levels(folder, config), folder.manifest),
        lead=lead,
        scoring=_scoring(config),
        lags=_lags(folder.records()),
        alerts=alerts(summary),
        summary=summary_rows(summary),
        summary_columns=summary_columns([summary]),
        failures=list(islice((row for row in folder.rows() if row["status"] == "failed"), _MOST_ROWS)),
        gallery=gallery,
        convergence=pictures.convergence(histories, config.solver.tol or USUAL_TOL) if histories else None,
        tracked=tracked,
        rows=rows,
        rows_note=note,
        row_columns=["image", *summary_columns([summary])[:-2], "weight", "status"],
        config=(folder.path / "config.yaml").read_text(encoding="utf-8"),
        versions="\n".join(f"{name} {number}" for name, number in folder.manifest["versions"].items()),
        cell=tables.cell,
        title=tables.title,
    )


def _lags(records: Iterable[Mapping[str, Any]]) -> list[str]:
    """A sentence for each method that was allowed lags."""
    found: dict[str, list[tuple[float, int]]] = {}
    for record in records:
        for method, lags in record.get("lags", {}).items():
            found.setdefault(method, []).append(lags)
    return [
        f"The results of {method} joined {fmean(mean for mean, _ in lags):.2g} iterations late on average, "
        f"and {max(longest for _, longest in lags)} at most."
        for method, lags in found.items()
    ]


def _levels(folder: RunFolder, config: Config) -> list[str]:
    """The noise level that recon worked with under each of its labels, and where that came from."""
    found = []
    for method in (method for method in methods_of(config) if method.kind == "recon"):
        sigmas = [row["sigma"] for row in folder.rows() if row["sigma"] is not None and row["method"] == method.label]
        if sigmas:
            ends = " to ".join(dict.fromkeys(f"{end:.3g}" for end in (min(sigmas), max(sigmas))))
            whose = f" of {method.label}" * bool(config.methods)
            found.append(f"noise level{whose} {ends}, {'estimated' if method.config.task.sigma is None else 'given'}")
    return found


def _model(config: Config, levels: list[str], manifest: Mapping[str, Any]) -> str:
    """The blur and the noise, as simulated and as the method had them."""
    task, own, spelled = config.task, TASKS[config.task.name].arguments, manifest.get("spelled", {})
    unused = ["missing"] * (task.mask is not None or task.holes is not None)
    given = {name: value for name in own if name not in unused and (value := getattr(task, name)) is not None}
    parts = [f"{'PSF' if name == 'psf' else name} {_brief(value)}" for name, value in given.items()]
    if simulated(config):
        written = {name: spelled.get(f"degradation.{name}", value) for name, value in degradation_keys(config).items()}
        keys = ", ".join(f"{name} {_brief(value)}" for name, value in written.items())
        parts.append(f"simulated noise {config.degradation.noise}" + f" ({keys})" * bool(keys))
    parts += levels
    if tuned := {key: _brief(value) for key, value in manifest.get("tuned", {}).items()}:
        parts.append(", ".join(f"{key} {value}" for key, value in tuned.items()) + " chosen in an earlier sweep")
    text = printable("; ".join(parts))
    return f"{text[:1].upper()}{text[1:]}." if text else ""


def _brief(value: Any) -> str:
    text = f"{value:.3g}" if isinstance(value, float) else str(value)
    text = str(value.get("_target_", text)) if isinstance(value, dict) else text
    return text if len(text) <= 120 else f"{text[:50]} … {text[-65:]}"


def _scoring(config: Config) -> str:
    if config.data.kind == "degraded":
        return "These images have no truth, so they have no PSNR or SSIM."
    options = config.metrics
    parts = [f"data range {options.data_range:g}", "results clipped to it" if options.clip else "no clipping"]
    parts += ["rounding to 8 bits"] * options.round
    parts += [f"a border of {options.border} pixels left out"] * bool(options.border)
    parts += ["colour scored on luminance"] * options.luminance
    parts += ["SSIM with a Gaussian window"] * options.gaussian_ssim
    return f"Means over images. Scored with {', '.join(parts)}. Seed {config.seed}."
