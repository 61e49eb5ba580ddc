"""Writes that leave either the whole file or none."""

import hashlib
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PREFIX = ".recon-partial-"


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, overwrite: bool = True) -> Iterator[Path]:
    """Yield a hidden path beside ``path``, with the same suffix, and move it into place if the block succeeds."""
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: the folder {target.parent} does not exist")
    partial = scratch_path(target, target.suffix[:16])
    try:
        yield partial
        if not overwrite and os.path.lexists(target):
            raise FileExistsError(f"{target} already exists")
        if partial.is_dir() and os.path.lexists(target):
            old = scratch_path(target)  # a rename cannot replace a folder
            target.rename(old)
            partial.rename(target)
            _remove(old)
        else:
            if partial.is_file():
                with partial.open("rb+") as file:
                    os.fsync(file.fileno())  # or a power cut could leave the final name on an empty file
            os.replace(partial, target)
    finally:
        _remove(partial)


def check_writable(path: Path) -> None:
    """Create the folder of ``path`` if need be, and prove that a file can be made in it."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError):
            path.lstat()  # refuses a name that is too long
        probe = scratch_path(path)
        probe.touch()
        probe.unlink()
    except (FileExistsError, NotADirectoryError):
        raise OSError(f"cannot write {path}: part of that path is a file, not a folder") from None
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror}") from None


def remove_partial_writes(folder: Path, targets: Iterable[Path]) -> None:
    """Remove what killed writes of ``targets`` left in ``folder``."""
    keys = {name_key(target) for target in targets}
    for entry in folder.glob(f"{_PREFIX}*"):
        if entry.name.removeprefix(_PREFIX).partition("-")[0] in keys:
            _remove(entry)


def scratch_path(target: Path, suffix: str = "") -> Path:
    """An unused hidden name beside ``target``, which ``remove_partial_writes`` clears after a kill."""
    return target.with_name(f"{_PREFIX}{name_key(target)}-{uuid.uuid4().hex[:8]}{suffix}")


def name_key(path: Path) -> str:
    """A short stand-in for a file's name, which may be too long to take a prefix."""
    return hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()
