"""Means over a run's images, with a count of what each mean leaves out."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

from recon.app.run.config.schema import Config
from recon.app.run.results.tables import Row

SUMMARY_COLUMNS = ("method", "psnr", "ssim", "seconds", "iterations", "images", "failed")
_AVERAGED = ("psnr", "ssim", "seconds", "iterations", "input_psnr", "input_ssim")


def summarise(rows: Iterable[Row], methods: Sequence[str], images: int, config: Config) -> dict[str, Any]:
    sums: dict[tuple[str, str], float] = defaultdict(float)
    counts: Counter[tuple[str, str]] = Counter()
    statuses: dict[str, Counter[str]] = {method: Counter() for method in methods}
    for row in rows:
        statuses[row["method"]][row["status"]] += 1
        for column in _AVERAGED:
            if row[column] is not None:
                sums[row["method"], column] += row[column]
                counts[row["method"], column] += 1

    def mean(method: str, column: str) -> float | None:
        return sums[method, column] / counts[method, column] if counts[method, column] else None

    return {
        "images": images,
        "finished": statuses["recon"].total(),
        "metrics": asdict(config.metrics),
        "input": {"psnr": mean("recon", "input_psnr"), "ssim": mean("recon", "input_ssim")},
        "methods": {
            method: {
                **{column: mean(method, column) for column in _AVERAGED[:4]},
                "images": status.total() - status["failed"],
                "failed": status["failed"],
                "statuses": dict(status),
            }
            for method, status in statuses.items()
        },
    }


def summary_rows(summary: dict[str, Any]) -> list[Row]:
    rows: list[Row] = [{"method": method, **figures} for method, figures in summary["methods"].items()]
    return rows if summary["input"]["psnr"] is None else [{"method": "input", **summary["input"]}, *rows]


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
