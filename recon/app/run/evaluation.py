"""One run: make each case, restore it here or on a worker, and record what comes back."""

import contextlib
import functools
import json
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from recon import cluster
from recon.app.pages import pictures
from recon.app.pages.page import printable
from recon.app.run.config.methods import Method, methods_of
from recon.app.run.config.schema import Config
from recon.app.run.inputs.cases import Case, Cases
from recon.app.run.methods.attempts import Attempt, check_methods, columns, failure, restore_all, shown
from recon.app.run.methods.own_metrics import OwnMetrics
from recon.app.run.results import tables
from recon.app.run.results.folder import FORMAT, RunFolder, config_for, write, write_json
from recon.app.run.results.report import report
from recon.app.run.results.summary import alerts, summarise, summary_columns, summary_rows
from recon.io import Image, atomic_path, write_image

_LISTED_FAILURES = 10


def prepare(config: Config, metrics: OwnMetrics) -> Cases:
    """Everything that can be found wrong before the first image."""
    check_methods(config, metrics)
    return Cases(config)


def evaluate(config: Config, path: Path, origin: dict[str, Any], title: str, metrics: OwnMetrics) -> dict[str, Any]:
    """Run or resume the config in ``path``, and return the summary."""
    config = config_for(path, config)
    cases = prepare(config, metrics)
    remote = config.scheduler is not None or config.workers is not None
    with cluster.connect(config.scheduler, config.workers) if remote else contextlib.nullcontext() as client:
        evaluation = _Evaluation(config, cases, metrics, RunFolder(path, config, cases.dataset.names, origin))
        try:
            evaluation.run(client)
        except KeyboardInterrupt:
            evaluation.conclude(title)
            where = f"hydra.sweep.dir={path.parent}" if title else f"hydra.run.dir={path}"
            print(f"To continue, repeat the command with {where}, and no --redo", file=sys.stderr)
            raise
    return evaluation.conclude(title)


class _Evaluation:
    def __init__(self, config: Config, cases: Cases, metrics: OwnMetrics, folder: RunFolder) -> None:
        self.config, self.cases, self.metrics, self.folder = config, cases, metrics, folder
        self.methods = methods_of(config)
        self.stems = _file_stems(folder.names)
        self.kept = 0
        console = Console(stderr=True)
        parts = BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(), TextColumn("{task.description}")
        self.progress = Progress(*parts, console=console, transient=True, disable=not console.is_terminal)
        self.bar = self.progress.add_task("", total=len(folder.names))

    def run(self, client: Any) -> None:
        # A killed run must not leave the tables of its last attempt looking current.
        for name in ("summary.json", "metrics.csv", "report.html"):
            (self.folder.path / name).unlink(missing_ok=True)
        pending = self._pending()
        batches = iter(lambda: list(islice(pending, self.config.batch_size)), [])
        checkpoints = self.folder.path / "checkpoints"
        work = functools.partial(restore_all, methods=self.methods, metrics=self.metrics, checkpoints=checkpoints)
        finished: Iterator[tuple[list[Case], Any]]
        if client is None:
            finished = (([case], work([case], callback=self._show)) for case in pending)
        else:
            finished = cluster.spread(client, work, batches)
        with self.progress:
            for batch, results in finished:
                if isinstance(results, Exception):  # the worker died, or could not take the job
                    results = [[failure(case.name, one.label, results) for one in self.methods] for case in batch]
                for case, attempts in zip(batch, results, strict=True):
                    self._save(case, attempts)
                    self._record(case.name, case.digest, attempts)

    def conclude(self, title: str) -> dict[str, Any]:
        folder = self.folder
        custom = {label: metric.higher_is_better for label, metric in self.metrics.of(self.config).items()}
        summary = {"format": FORMAT, **summarise(folder.rows(), self.methods, len(folder.names), custom)}
        write(folder.path / "metrics.csv", tables.as_csv(folder.rows(), columns(self.config)))
        write(folder.path / "report.html", report(folder, self.config, summary))
        write_json(folder.path / "summary.json", summary)
        with contextlib.suppress(OSError):
            (folder.path / "checkpoints").rmdir()

        if title:
            print(printable(title))
        if self.kept:
            print(f"Kept {self.kept} finished image{'s' * (self.kept != 1)} from an earlier attempt.")
        if (first := folder.manifest["first_versions"]) != (now := folder.manifest["versions"]):
            changed = ", ".join(f"{name} {number}" for name, number in first.items() if now.get(name) != number)
            print(f"note: this run began under {changed}", file=sys.stderr)
        print(tables.as_text(summary_rows(summary), summary_columns([summary])))
        also = " and before_after.png" * (folder.path / "before_after.png").exists()
        print(f"Wrote {printable(str(folder.path / 'report.html'))}, with metrics.csv{also}\n", flush=True)
        for row in islice((row for row in folder.rows() if row["status"] == "failed"), _LISTED_FAILURES):
            print(printable(f"failed: {row['image']}, {row['method']}: {row['message']}"), file=sys.stderr)
        notices = (row["message"] for row in folder.rows() if row["message"] and row["status"] != "failed")
        for line in (*alerts(summary), *(f"note: {notice}" for notice, _ in Counter(notices).most_common(3))):
            print(printable(line), file=sys.stderr)
        return summary

    def _pending(self) -> Iterator[Case]:
        """Cases are made here, in order, so that no worker's pace can change anyone's noise."""
        for index, name in enumerate(self.folder.names):
            try:
                case = self.cases.make(index)
            except Exception as error:  # one bad file must not cost the rest of the set
                self._record(name, "", [failure(name, method.label, error) for method in self.methods])
                continue
            if self._is_finished(case):
                self.kept += 1
                self.progress.advance(self.bar)
            else:
                self.folder.forget(index)
                yield case

    def _is_finished(self, case: Case) -> bool:
        """The digest notices an image, a PSF or a mask that has changed under the same name."""
        record = self.folder.record(case.index)
        if record is None or record["digest"] != case.digest or any(r["status"] == "failed" for r in record["rows"]):
            return False
        return all(path is None or path.exists() for path in (self._image_path(case, one) for one in self.methods))

    def _show(self, progress: Any) -> None:
        self.progress.update(self.bar, description=f"iteration {progress.iteration}")

    def _record(self, name: str, digest: str, attempts: Sequence[Attempt]) -> None:
        rows = [attempt.row for attempt in attempts]
        history = next((attempt.history for attempt in attempts if attempt.history), [])
        record = {"image": name, "digest": digest, "rows": rows, "history": history}
        curves = {attempt.row["method"]: attempt.curves for attempt in attempts if attempt.curves}
        lags = {attempt.row["method"]: attempt.lags for attempt in attempts if attempt.lags}
        self.folder.add(record | {name: part for name, part in (("curves", curves), ("lags", lags)) if part})
        self.progress.advance(self.bar)

    def _image_path(self, case: Case, method: Method) -> Path | None:
        kind = self.config.output.format
        if kind in ("auto", "png"):
            fits = case.layout == "YX" or (case.layout == "YXS" and case.before.shape[-1] == 3)
            kind = "png" if fits and (case.integer or kind == "png") else "tiff"
        folder = self.folder.path / "restored" / method.folder
        return None if kind == "none" else folder / f"{self.stems(case.index)}.{kind}"

    def _save(self, case: Case, attempts: Sequence[Attempt]) -> None:
        images = {attempt.row["method"]: attempt.image for attempt in attempts if attempt.image is not None}
        for method in self.methods:
            if (image := images.get(method.label)) is None or (path := self._image_path(case, method)) is None:
                continue
            path.parent.mkdir(parents=True, exist_ok=True)
            if np.iscomplexobj(image):  # no image format holds the phase
                with atomic_path(path.with_suffix(".npy")) as partial, partial.open("wb") as file:
                    np.save(file, image)
                image = shown(image)
                if path.suffix == ".npy":
                    continue
            if path.suffix == ".png":
                top = 1.0 if case.integer else self.config.metrics.data_range
                image = np.rint(np.clip(image / top, 0, 1) * 65535).astype(np.uint16)
            write_image(path, Image(image, case.layout), overwrite=True)
        if (lead := self.methods[0].label) not in images or case.index not in self.folder.gallery:
            return

        images = {label: shown(image) for label, image in images.items()}
        panels = {"input": case.before, **images, **({} if case.truth is None else {"truth": case.truth})}
        first = attempts[0].row
        figures = {attempt.row["method"]: (attempt.row["psnr"], attempt.row["ssim"]) for attempt in attempts}
        figures["input"] = first["input_psnr"], first["input_ssim"]
        captions = {label: _caption(label, *figures.get(label, (None, None))) for label in panels}
        reference = images[lead] if case.truth is None else case.truth
        limits = float(reference.min()), float(reference.max())
        if case.integer and limits[1] > 0.25:  # darker data, such as 12 bits in a 16-bit file, are stretched
            limits = 0.0, 1.0
        if case.index == 0:
            pair = {captions[label]: panels[label] for label in ("input", lead)}
            write(self.folder.path / "before_after.png", pictures.side_by_side(pair, case.axes, limits))
        preview = {**pictures.preview(panels, case.axes, limits), "captions": captions, "digest": case.digest}
        preview["image"] = case.name
        preview["whole"] = {label: preview["whole"][label] for label in ("input", lead)}
        write(self.folder.preview_path(case.index), json.dumps(preview))


def _caption(label: str, psnr: float | None, ssim: float | None) -> str:
    return label + ("" if psnr is None else f", {psnr:.2f} dB") + ("" if ssim is None else f", SSIM {ssim:.3f}")


def _file_stems(names: Sequence[str]) -> Callable[[int], str]:
    """Each image's name without its extension. Where two would meet in one file, the position goes in front."""

    def stem(name: str) -> str:
        return Path(name.replace("/", "_")).stem

    counts = Counter(stem(name).casefold() for name in names)
    if max(counts.values()) == 1:
        return lambda index: stem(names[index])
    return lambda index: f"{index}_{stem(names[index])}"
