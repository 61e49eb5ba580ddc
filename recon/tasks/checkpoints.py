"""A task's checkpoint: one file for all of its stages.

Version 1 is a zip archive. ``task.json`` has the version, the edition of the defaults and the figures of each finished
pilot, ``pilotN.npy`` that pilot's scene, and ``engine.ckpt`` the engine's checkpoint of the stage after those. The
engine checks that stage against the call, and so the data and the model. Release 0.1.0 wrote the engine's checkpoint
alone, and only of the final solve.
"""

import json
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.engine import Progress
from recon.engine.running.checkpoint import check_writable, read
from recon.io.atomic import atomic_path, remove_partial_writes, scratch_path
from recon.tasks.declarations import editions

VERSION = 1
_HEAD, _ENGINE = "task.json", "engine.ckpt"
_FIGURES = [field.name for field in fields(Progress) if field.name != "iterate"]


@dataclass
class Solved:
    """The normalised scene, and what a ``Solution`` says of it, without its duals."""

    scene: Tensor
    status: str
    iterations: int
    error: float
    certified: bool
    history: list[Progress]


def edition_of(solver: Any) -> int:
    """The edition of the defaults that a call with this ``solver=`` began with."""
    if not isinstance(solver, Mapping) or solver.get("resume") is None:
        return editions.CURRENT
    head = _head(Path(solver["resume"]))
    return editions.FIRST if head is None else head["edition"]


class Checkpoints:
    """Gives each stage of one call its ``checkpoint`` and ``resume``."""

    def __init__(self, solver: Mapping[str, Any]) -> None:
        self._target, self._source = (
            None if solver.get(key) is None else Path(solver[key]) for key in ("checkpoint", "resume")
        )
        self._edition = edition_of(solver)
        self._stored = None if self._source is None else _head(self._source)
        #: Whether the call resumes a checkpoint of the final solve alone. Its pilots are not stored.
        self.final_only = self._source is not None and self._stored is None
        #: The pilots that have ended so far.
        self.pilots: list[Solved] = []
        if self._source is not None and self.final_only:
            read(self._source)
        if self._target is not None:
            # The engine would refuse to replace a task's checkpoint, so it is asked about another name in that folder.
            check_writable(self._target if _head(self._target) is None else scratch_path(self._target))
            remove_partial_writes(self._target.parent, [self._target])

    def keep_pilot(self, solved: Solved, is_new: bool) -> None:
        """Only a checkpoint needs its scene, which is large. It holds no engine's state until the next stage saves."""
        self.pilots.append(solved if self._target is not None else replace(solved, scene=solved.scene.new_empty(0)))
        if is_new and self._target is not None and not self.final_only:
            self._write(self._target, None)

    def stored_pilot(self, like: Tensor) -> Solved | None:
        """The next pilot, if the checkpoint has it finished."""
        number = len(self.pilots)
        if self._source is None or self._stored is None or number >= len(self._stored["pilots"]):
            return None
        with _archive(self._source) as archive, archive.open(f"pilot{number}.npy") as file:
            scene = torch.from_numpy(np.load(file, allow_pickle=False))
        if (scene.shape, scene.dtype) != (like.shape, like.dtype):
            raise ValueError(f"{self._source} is from another run: its image has another shape or precision")
        figures = self._stored["pilots"][number]
        return Solved(scene.to(like.device), **figures | {"history": [Progress(**row) for row in figures["history"]]})

    @contextmanager
    def stage(self, keywords: dict[str, Any], final: bool) -> Iterator[dict[str, Any]]:
        """``keywords`` for ``recon.solve``, with this stage's own files."""
        keywords = keywords | {"checkpoint": None, "resume": None}
        if self.final_only and not final:
            yield keywords
            return
        with self._resumed() as resume:
            keywords["resume"] = resume
            if self._target is None:
                yield keywords
                return
            scratch, callback = scratch_path(self._target), keywords["callback"]

            def keep_then_call(row: Progress) -> Any:
                self._keep(scratch)
                return None if callback is None else callback(row)

            try:
                yield keywords | {"checkpoint": scratch, "callback": keep_then_call}
            finally:
                self._keep(scratch)

    @contextmanager
    def _resumed(self) -> Iterator[Path | None]:
        source, stored = self._source, self._stored
        if source is None or stored is None:
            yield source
        elif (
            len(self.pilots) > len(stored["pilots"])
            or len(self.pilots) == len(stored["pilots"])
            and not stored["running"]
        ):
            yield None
        elif len(self.pilots) < len(stored["pilots"]):
            raise ValueError(f"{source} is from another run: its prior has more stages")
        else:
            with TemporaryDirectory() as folder:
                unpacked = Path(folder, _ENGINE)
                with _archive(source) as archive, archive.open(_ENGINE) as member, unpacked.open("wb") as file:
                    shutil.copyfileobj(member, file)
                try:
                    yield unpacked
                except ValueError as error:
                    if str(unpacked) not in str(error):
                        raise
                    raise ValueError(str(error).replace(str(unpacked), str(source))) from None

    def _keep(self, scratch: Path) -> None:
        """Move what the engine has saved since the last call into the checkpoint."""
        if self._target is None or not scratch.exists():
            return
        try:
            self._write(self._target, scratch)
        finally:
            scratch.unlink()

    def _write(self, target: Path, engine: Path | None) -> None:
        pilots = [
            {name: value for name, value in vars(pilot).items() if name != "scene"}
            | {"history": [{name: getattr(row, name) for name in _FIGURES} for row in pilot.history]}
            for pilot in self.pilots
        ]
        with atomic_path(target) as partial, zipfile.ZipFile(partial, "w") as archive:
            archive.writestr(_HEAD, json.dumps({"version": VERSION, "edition": self._edition, "pilots": pilots}))
            if engine is not None:
                archive.write(engine, _ENGINE)
            for number, pilot in enumerate(self.pilots):
                with archive.open(f"pilot{number}.npy", "w", force_zip64=True) as file:
                    np.save(file, pilot.scene.numpy(force=True))


@contextmanager
def _archive(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except (zipfile.BadZipFile, KeyError, EOFError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged, or is not a recon checkpoint") from error


def _head(path: Path) -> dict[str, Any] | None:
    """The content of ``task.json``, or None if ``path`` is not a task's checkpoint."""
    if not path.is_file() or not zipfile.is_zipfile(path):
        return None
    with _archive(path) as archive:
        if _HEAD not in archive.namelist():
            return None
        head = json.loads(archive.read(_HEAD))
        if head["version"] != VERSION:
            raise ValueError(f"{path} has format version {head['version']}, and this recon reads {VERSION}: upgrade")
        return {"edition": head["edition"], "pilots": head["pilots"], "running": _ENGINE in archive.namelist()}
