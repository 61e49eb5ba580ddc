"""A task's checkpoint: one file for all of its stages.

Version 3 is a zip archive. ``task.json`` has the version, the edition of the defaults, the ``identity`` of the call,
each image's calibration with the options that it was made under, and the figures of each finished pilot. ``pilotN.npy``
is that pilot's scene, and ``engine.ckpt`` the engine's checkpoint of the stage after those, if that has begun.

Version 2 has no identity, so its pilots count only if the engine finds the stage after them unchanged. Version 1 has no
calibration either, and the first release wrote the engine's checkpoint alone, of the final solve only. Where the engine
finds a stage of an earlier edition changed, the image is measured anew, and the checkpoint gives a warm start.
"""

import json
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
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
from recon.estimate.calibration import Calibration, from_record, to_record
from recon.io.atomic import atomic_path, remove_partial_writes, scratch_path
from recon.tasks.stored import editions
from recon.tasks.stored.identity import Identity, difference

VERSION = 3
_HEAD, _ENGINE = "task.json", "engine.ckpt"
_FIGURES = [field.name for field in fields(Progress) if field.repr]  # the others are functions


@dataclass
class Solved:
    """The normalised scene, and what a ``Solution`` says of it, without its duals."""

    scene: Tensor
    status: str
    iterations: int
    error: float
    certified: bool
    history: list[Progress]


class Outdated(Exception):
    """The checkpoint is of an earlier edition, and its state cannot be shown to fit today's."""


def with_its_defaults(task: str, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """A call's keywords, with the defaults of the checkpoint that it resumes."""
    return editions.with_former_defaults(task, _resumed(keywords.get("solver"))[1], keywords)


def calibrations_of(solver: Any, request: Any) -> Sequence[Calibration] | None:
    """Those of the checkpoint that a call resumes, if it stored any."""
    head, _ = _resumed(solver)
    if head is None or "calibrations" not in head:
        return None
    for name, value in json.loads(_dumped(request)).items():
        if _with_new_fields(head["request"].get(name)) != value:
            raise ValueError(f"{solver['resume']} is from another run: its {name} differs")
    try:
        return from_record(head["calibrations"])
    except KeyError:  # a user's own noise model, which the call gives again
        return None


def check_one_solve(solver: Mapping[str, Any] | None, count: int) -> None:
    if count > 1 and (solver or {}).get("checkpoint") is not None:
        raise ValueError("a checkpoint holds one solve, but this batch takes several: pass one image at a time")


def has_former_stripes(solver: Any) -> bool:
    """Whether the checkpoint that a call resumes began with the stripes of an edition before the fourth."""
    head, edition = _resumed(solver)
    return bool((head or {}).get("former_stripes", edition < 4))


def _with_new_fields(record: Any) -> Any:
    """A noise model that an earlier release stored lacks the fields that came later."""
    try:
        return json.loads(_dumped(to_record(from_record(record))))
    except KeyError:  # a user's own model
        return record


def _resumed(solver: Any) -> tuple[dict[str, Any] | None, int]:
    """The head of the checkpoint that ``solver=`` resumes, and the edition that the call began with."""
    if not isinstance(solver, Mapping) or solver.get("resume") is None:
        return None, editions.CURRENT
    head = _head(Path(solver["resume"]))
    return head, editions.FIRST if head is None else head["edition"]


def _dumped(record: Any) -> str:
    return json.dumps(record, default=lambda value: type(value).__name__)


class Checkpoints:
    """Gives each stage of one call its ``checkpoint`` and ``resume``."""

    def __init__(
        self, solver: Mapping[str, Any], request: Any, identity: Identity, calibrations: Sequence[Calibration]
    ) -> None:
        self._target, self._source = (
            None if solver.get(key) is None else Path(solver[key]) for key in ("checkpoint", "resume")
        )
        self._stored, edition = _resumed(solver)
        self._facts = {"version": VERSION, "edition": edition, "request": request, "calibrations": calibrations}
        self._facts |= {"identity": identity, "former_stripes": has_former_stripes(solver)}
        self._final_only = self._source is not None and self._stored is None
        #: Whether the source is of a release that stored no calibration; and of any whose models may have differed.
        self._uncalibrated = self._source is not None and "calibrations" not in (self._stored or {})
        self._is_old = self._uncalibrated or edition < editions.CURRENT
        if self._stored is not None and "identity" in self._stored:
            if name := difference(self._stored["identity"], identity):
                raise ValueError(f"{self._source} is from another problem, with a different {name}")
        elif self._stored is not None and not (self._stored["running"] or self._uncalibrated):
            self._stored["pilots"] = []
        #: The pilots that have ended so far.
        self.pilots: list[Solved] = []
        if self._source is not None and self._final_only:
            read(self._source)
        if self._target is not None:
            # The engine would refuse to replace a task's checkpoint, so it is asked about another name in that folder.
            check_writable(self._target if _head(self._target) is None else scratch_path(self._target))
            remove_partial_writes(self._target.parent, [self._target])

    def keep_pilot(self, solved: Solved, is_new: bool) -> None:
        """Only a checkpoint needs its scene, which is large. It holds no engine's state until the next stage saves."""
        self.pilots.append(solved if self._target is not None else replace(solved, scene=solved.scene.new_empty(0)))
        if is_new and self._target is not None and not self._final_only:
            self._write(self._target, None)

    def stored_pilot(self, like: Tensor) -> Solved | None:
        """The next pilot, if the checkpoint has it finished."""
        number = len(self.pilots)
        if self._source is None or self._stored is None or number >= len(self._stored["pilots"]):
            return None
        scene = _pilot(self._source, number)
        if (scene.shape, scene.dtype) != (like.shape, like.dtype):
            raise self._refusal(f"{self._source} is from another run: its image has another shape or precision")
        figures = self._stored["pilots"][number]
        return Solved(scene.to(like.device), **figures | {"history": [Progress(**row) for row in figures["history"]]})

    @contextmanager
    def stage(self, keywords: dict[str, Any], final: bool) -> Iterator[dict[str, Any]]:
        """``keywords`` for ``recon.solve``, with this stage's own files."""
        keywords = keywords | {"checkpoint": None, "resume": None}
        if self._final_only and not final:
            yield keywords
            return
        with self._engine_state() as resume:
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

    def warm_start(self, guess: Tensor) -> Tensor:
        """After ``Outdated``: ``guess`` with what the source had reached. From here on the source is not used."""
        source, found = self._source, []
        assert source is not None
        if self._stored is None or self._stored["running"]:
            with self._unpacked(source) as path:  # the pixels that are returned, and zero where their error is ignored
                found = read(path)["state"]["monitor"]["object"]["_snapshot"]
        if not found and self._stored and self._stored["pilots"]:
            pilot = _pilot(source, len(self._stored["pilots"]) - 1)
            sizes = zip(pilot.shape, guess.shape, strict=False)
            found = [pilot[tuple(slice((n - m) // 2, (n + m) // 2) for n, m in sizes)]]
        if found and found[0].shape != guess.shape:
            raise ValueError(f"{source} is from another run: its image has another shape")
        reason = "stored no calibration" if self._uncalibrated else "posed another problem"
        warnings.warn(
            f"{source} is from a release that {reason}. The image was measured anew, and the checkpoint serves only as "
            "a warm start",
            stacklevel=6,
        )
        self._facts["former_stripes"] = False
        self._source, self._stored, self._final_only, self._is_old, self.pilots = None, None, False, False, []
        return found[0].to(guess).where(found[0].to(guess) != 0, guess) if found else guess

    def _refusal(self, message: str) -> Exception:
        return Outdated() if self._is_old else ValueError(message)

    @contextmanager
    def _engine_state(self) -> Iterator[Path | None]:
        source, stored = self._source, self._stored or {"pilots": self.pilots, "running": True}
        if source is None or len(self.pilots) > len(stored["pilots"]):
            yield None
        elif len(self.pilots) < len(stored["pilots"]):
            raise self._refusal(f"{source} is from another run: its prior has more stages")
        elif not stored["running"]:
            if self._uncalibrated:
                raise Outdated
            yield None
        else:
            with self._unpacked(source) as path:
                try:
                    yield path
                except ValueError as error:
                    if str(path) not in str(error):
                        raise
                    raise self._refusal(str(error).replace(str(path), str(source))) from None

    @contextmanager
    def _unpacked(self, source: Path) -> Iterator[Path]:
        if self._stored is None:
            yield source
            return
        with TemporaryDirectory() as folder:
            with _archive(source) as archive:
                path = Path(archive.extract(_ENGINE, folder))
            yield path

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
            archive.writestr(_HEAD, _dumped(to_record(self._facts) | {"pilots": pilots}))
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


def _pilot(path: Path, number: int) -> Tensor:
    with _archive(path) as archive, archive.open(f"pilot{number}.npy") as file:
        return torch.from_numpy(np.load(file, allow_pickle=False))


def _head(path: Path) -> dict[str, Any] | None:
    """The content of ``task.json``, or None if ``path`` is not a task's checkpoint."""
    if not path.is_file() or not zipfile.is_zipfile(path):
        return None
    with _archive(path) as archive:
        if _HEAD not in archive.namelist():
            return None
        head = json.loads(archive.read(_HEAD))
        if head["version"] not in range(1, VERSION + 1):
            raise ValueError(
                f"{path} has format version {head['version']}, and this recon reads up to {VERSION}: upgrade"
            )
        return head | {"edition": head["edition"], "pilots": head["pilots"], "running": _ENGINE in archive.namelist()}
