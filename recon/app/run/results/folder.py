"""The run folder: what it records, how it resumes, and how it is read back."""

import json
import math
import os
import platform
import re
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from recon.app.run.config.checks import defaults_for
from recon.app.run.config.choices import plain_choices
from recon.app.run.config.schema import SELECTORS, Config, flatten
from recon.app.run.results.code import code_digests, file_digests
from recon.app.run.results.resuming import PLACEMENT, changed_environment, continued, migrated, versions
from recon.app.run.results.tables import Row
from recon.io import atomic_path

FORMAT = 4  # 3 has no lags in its records
_OUTPUTS = (
    "config.yaml",
    "metrics.csv",
    "summary.json",
    "report.html",
    "before_after.png",
    "records.jsonl",
    "restored",
)


def write(path: Path, content: str | bytes) -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes(content if isinstance(content, bytes) else content.encode(errors="backslashreplace"))


def write_json(path: Path, content: Any) -> None:
    """Strict JSON, which has no infinity: the PSNR of a perfect result is the string "inf"."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        if isinstance(value, list):
            return [finite(item) for item in value]
        return str(value) if isinstance(value, float) and not math.isfinite(value) else value

    write(path, json.dumps(finite(content), indent=2) + "\n")


def read_json(path: Path, newest: int = FORMAT) -> dict[str, Any]:
    def restore(mapping: dict[str, Any]) -> dict[str, Any]:
        """Only the figures of a summary have a PSNR."""
        numbers = {key: float(x) for key, x in mapping.items() if x in ("inf", "-inf", "nan")}
        return mapping | numbers if "psnr" in mapping else mapping

    try:
        content = json.loads(path.read_bytes(), object_hook=restore)
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}") from error
    found = content.get("format") if isinstance(content, dict) else None
    if found not in range(1, newest + 1):
        raise ValueError(f"{path} has run format {found!r}, but this version of recon reads formats up to {newest}")
    return content


def config_for(path: Path, config: Config, redo: bool = False) -> Config:
    """The config to run in ``path``. Refuses a folder that holds anything that it must not mix with or replace."""
    cure = "choose another folder with hydra.run.dir=DIR (hydra.sweep.dir in a sweep)"
    for source in filter(None, (config.data.path, config.data.truth)):
        inside = Path(source).resolve()
        if inside == path.resolve() or inside.is_relative_to(path.resolve() / "restored"):
            raise ValueError(f"the run would write into its own data, {source}; {cure}")
    if not (path / "run.json").exists():
        if found := [name for name in _OUTPUTS if (path / name).exists()]:
            raise FileExistsError(f"{path} is not a run folder, and its {found[0]} would be replaced; {cure}")
        return config
    manifest = read_json(path / "run.json")
    if redo:
        return config
    cure = f"add --redo to replace its results, or {cure}"
    config, changes = continued(manifest, config)
    if changes:
        raise ValueError(f"{path} holds a run with another config ({'; '.join(changes[:3])}); {cure}")
    if changes := changed_environment(manifest, config, (path / "run.json").stat().st_mtime):
        raise ValueError(f"{path} holds results of other code ({'; '.join(changes[:3])}); {cure}")
    return config


def discard(path: Path) -> None:
    """Remove what a run wrote, and nothing else. ``run.json`` goes last, so that a kill leaves a run folder."""
    if not (path / "run.json").exists():
        return
    for entry in (path / name for name in ("records.jsonl", "checkpoints", *_OUTPUTS, ".previews", "run.json")):
        if entry.is_dir() and not entry.is_symlink():
            shutil.rmtree(entry)
        else:
            entry.unlink(missing_ok=True)


class RunFolder:
    """Each finished image is one line of ``records.jsonl``. Only the lines' offsets stay in memory."""

    def __init__(self, path: Path, config: Config, names: Sequence[str], origin: dict[str, Any]) -> None:
        """``config`` comes from ``config_for``."""
        earlier = migrated(read_json(path / "run.json")) if (path / "run.json").exists() else {}
        self.path, self.names = path, names
        spread = np.linspace(0, len(names) - 1, min(config.output.gallery, len(names)))
        self.gallery = [round(position) for position in spread]
        self.manifest = {
            "format": FORMAT,
            "seed": config.seed,
            "versions": versions(),
            "first_versions": earlier.get("first_versions", versions()),
            "code": code_digests(config),
            "files": file_digests(config),
            "machine": {"platform": platform.platform(), "cores": os.cpu_count()},
            **origin,
            "config": asdict(config),
            "defaults": defaults_for(config) | earlier.get("defaults", {}),
        }
        (path / ".previews").mkdir(parents=True, exist_ok=True)
        write_json(path / "run.json", self.manifest)
        # Where the work ran is left out, so that running this file elsewhere contacts no cluster.
        portable = {key: value for key, value in asdict(config).items() if key not in PLACEMENT}
        write(path / "config.yaml", OmegaConf.to_yaml(portable))
        self._journal = path / "records.jsonl"
        self._offsets = self._scan()

    def add(self, record: dict[str, Any]) -> None:
        with self._journal.open("ab") as journal:
            offset = journal.tell()
            journal.write(json.dumps(record).encode() + b"\n")
        self._offsets[record["image"]] = offset

    def forget(self, index: int) -> None:
        self._offsets.pop(self.names[index], None)

    def record(self, index: int) -> dict[str, Any] | None:
        offset = self._offsets.get(self.names[index])
        if offset is None:
            return None
        with self._journal.open("rb") as journal:
            journal.seek(offset)
            return json.loads(journal.readline())

    def records(self) -> Iterator[dict[str, Any]]:
        """In the data's order, whatever order they finished in."""
        return filter(None, map(self.record, range(len(self.names))))

    def rows(self) -> Iterator[Row]:
        """Each has the version of recon that made it. Up to format 2 none is stored: both releases said 0.1.0."""
        return (row | {"version": row.get("version", "0.1.0")} for record in self.records() for row in record["rows"])

    def preview_path(self, index: int) -> Path:
        return self.path / ".previews" / f"{index}.json"

    def preview(self, index: int) -> dict[str, Any] | None:
        """The stored pictures of an image, unless they are of other data."""
        path, record = self.preview_path(index), self.record(index)
        preview = json.loads(path.read_bytes()) if path.exists() else None
        return preview if preview and record and preview["digest"] == record["digest"] else None

    def _scan(self) -> dict[str, int]:
        offsets, end = {}, 0
        with self._journal.open("a+b") as journal:
            journal.seek(0)
            for line in journal:
                try:
                    name = json.loads(line)["image"]
                except (ValueError, KeyError, TypeError):
                    break
                if not line.endswith(b"\n"):
                    break
                offsets[name] = end
                end += len(line)
            journal.truncate(end)  # a kill can leave half a line
        return offsets


@dataclass(frozen=True)
class Run:
    """A run read back. ``settings`` has every dotted key and each group's choice; ``typed`` has the overridden keys."""

    settings: dict[str, Any]
    typed: list[str]
    summary: dict[str, Any]
    path: Path
    #: The digest of each of the user's modules and files.
    code: dict[str, str]
    #: The levels that were given as fractions.
    spelled: dict[str, str]
    #: The keys whose values came from other keys, by interpolation or by ``--tuned``.
    derived: Sequence[str] = ()


def find_runs(folders: Sequence[Path]) -> list[Run]:
    """Every run in or below these folders, jobs of a sweep in numerical order."""
    paths: dict[Path, None] = {}
    for folder in folders:
        if not folder.is_dir():
            raise FileNotFoundError(f"{folder} is not a folder")
        found = [path.parent.resolve() for path in folder.rglob("run.json")]
        if not found:
            raise FileNotFoundError(f"there is no run in {folder}; give a folder that `recon run` wrote")
        paths.update(dict.fromkeys(sorted(found, key=lambda p: re.sub(r"\d+", lambda n: n[0].zfill(12), str(p)))))
    runs = []
    for path in paths:
        manifest = migrated(read_json(path / "run.json"))
        if not (path / "summary.json").exists():
            raise FileNotFoundError(f"the run in {path} has no summary yet; run its command again to finish it")
        summary = read_json(path / "summary.json")
        code, spelled = manifest.get("code", {}) | manifest.get("files", {}), manifest.get("spelled", {})
        typed, derived = manifest["overridden"], manifest.get("derived", [])
        runs.append(Run(_settings(manifest), typed, summary, path, code, spelled, derived))
    return runs


def _settings(manifest: dict[str, Any]) -> dict[str, Any]:
    """A name that another key overruled gives way to what was used."""
    config, choices = manifest["config"], dict(manifest["choices"])
    settings = {key: value for key, value in flatten(config).items() if key not in PLACEMENT}
    if config["prior"]["object"] is not None:
        built = config["prior"]["object"]
        settings["prior.name"] = built.get("_target_") if isinstance(built, dict) else str(built)
    for group, selector in SELECTORS.items():
        if choices.get(group) in plain_choices(group):
            choices[group] = settings[f"{group}.{selector}"]
    return choices | settings
