"""Writes that leave either the whole file or none."""

import errno
import hashlib
import os
import re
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
    except OSError as error:
        # NumPy reports a write that falls short without its cause.
        if error.errno in (errno.ENOSPC, errno.EDQUOT) or re.fullmatch(r"\d+ requested and \d+ written", str(error)):
            raise OSError(f"cannot write {target}: the disk is full, or a quota is used up") from error
        raise
    finally:
        _remove(partial)


@contextmanager
def claimed(target: Path) -> Iterator[None]:
    """Keep other processes from making ``target`` meanwhile, where the file system has locks."""
    from filelock import FileLock, Timeout

    lock = FileLock(path := target.with_name(f"{_PREFIX}{name_key(target)}-lock"), timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise FileExistsError(f"another command is making {target}; wait for it, or name another output") from None
    except NotImplementedError:
        pass
    try:
        yield
    finally:
        _remove(path)
        lock.release()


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
    by_key = {name_key(target): target for target in targets}
    for entry in folder.glob(f"{_PREFIX}*"):
        if target := by_key.get(entry.name.removeprefix(_PREFIX).partition("-")[0]):
            with suppress(FileExistsError), claimed(target):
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
