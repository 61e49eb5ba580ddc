"""Means over a run's images, with a count of what each mean leaves out."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

from recon.app.run.config.methods import Method
from recon.app.run.results.tables import Row


def summarise(
    rows: Iterable[Row], methods: Sequence[Method], images: int, custom: Mapping[str, bool | None]
) -> dict[str, Any]:
    """``custom`` says of each of the user's metrics whether higher is better, if that is known."""
    scores = ["psnr", "ssim", *custom]
    averaged = [*scores, "seconds", "iterations"]
    sums: dict[tuple[str, str], float] = defaultdict(float)
    counts: Counter[tuple[str, str]] = Counter()
    statuses: dict[str, Counter[str]] = {method.label: Counter() for method in methods}
    for row in rows:
        statuses[row["method"]][row["status"]] += 1
        for column in (*averaged, *(f"input_{name}" for name in scores)):
            if row.get(column) is not None:
                sums[row["method"], column] += row[column]
                counts[row["method"], column] += 1

    def mean(label: str, column: str) -> float | None:
        return sums[label, column] / counts[label, column] if counts[label, column] else None

    fullest = max(statuses, key=lambda label: counts[label, "input_psnr"])
    return {
        "images": images,
        "finished": statuses[fullest].total(),
        "metrics": asdict(methods[0].config.metrics),
        "higher_is_better": dict(custom),
        "input": {name: mean(fullest, f"input_{name}") for name in scores},
        "methods": {
            method.label: {
                "kind": method.kind,
                **{column: mean(method.label, column) for column in averaged},
                "images": status.total() - status["failed"],
                "failed": status["failed"],
                "statuses": dict(status),
            }
            for method, status in zip(methods, statuses.values(), strict=True)
        },
    }


def custom_metrics(summaries: Iterable[dict[str, Any]]) -> dict[str, bool | None]:
    return {label: higher for one in summaries for label, higher in one.get("higher_is_better", {}).items()}


def summary_columns(summaries: Iterable[dict[str, Any]]) -> list[str]:
    return ["method", "psnr", "ssim", *custom_metrics(summaries), "seconds", "iterations", "images", "failed"]


def summary_rows(summary: dict[str, Any]) -> list[Row]:
    rows: list[Row] = [{"method": method, **figures} for method, figures in summary["methods"].items()]
    is_scored = any(value is not None for value in summary["input"].values())
    return [{"method": "input", **summary["input"]}, *rows] if is_scored else rows


def succeeded(summary: dict[str, Any]) -> bool:
    return all(figures["images"] == summary["images"] for figures in summary["methods"].values())


def alerts(summary: dict[str, Any]) -> list[str]:
    """What a reader must know before trusting the means."""
    count, found = summary["images"], []
    if summary["finished"] < count:
        found.append(f"The run stopped after {summary['finished']} of {count} images; the means cover only those.")
    for method, figures in summary["methods"].items():
        if figures["failed"]:
            found.append(f"{method} failed on {figures['failed']} of {count} images, which its means leave out.")
        for status, number in figures["statuses"].items():
            if status not in ("converged", "done", "failed"):
                found.append(f"{method} did not converge on {number} of {count} images (status {status}).")
    return found
