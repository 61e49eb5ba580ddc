"""Decide where every input goes, before anything is solved or written."""

import os
import tempfile
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from recon.io.atomic import check_writable
from recon.io.formats import READ_ONLY, SUFFIXES, format_for, list_images, sniff, suffix_of


@dataclass(frozen=True)
class FilePair:
    source: Path
    target: Path


@dataclass
class Plan:
    pairs: list[FilePair]
    single: bool  # one file was named, so its failure is the command's
    passed_over: list[Path] = field(default_factory=list)


def make_plan(inputs: Sequence[str], output: str, suffix: str | None, protected: Sequence[Path] = ()) -> Plan:
    """Pair inputs with outputs. ``protected`` are further files, such as the PSF, that must never be replaced."""
    if not output or not all(inputs):
        raise ValueError("a file name is empty")
    paths, out = [Path(name) for name in inputs], Path(output)
    folders = [path for path in paths if sniff(path) is None and path.is_dir()]
    plan = Plan([], single=len(paths) == 1 and not folders)
    sources = []
    for path in paths:
        found = list_images(path) if path in folders else [path]
        if not found:
            raise ValueError(f"{path} holds no images (folders inside it are not searched)")
        if path in folders:
            plan.passed_over += sorted({entry for entry in path.iterdir() if entry.name[0] != "."} - set(found))
        sources += found

    if _names_a_folder(output, plan.single):
        if any(out.exists() and out.samefile(folder) for folder in folders):
            raise ValueError(f"{out} is the input folder, and inputs are never replaced; name another folder with -o")
        plan.pairs = [FilePair(source, out / _renamed(source, suffix)) for source in sources]
    elif not plan.single:
        raise ValueError(f"several images cannot all go to {out}; name a folder with -o")
    elif format_for(out) != SUFFIXES[f".{suffix}" if suffix else suffix_of(out)]:
        raise ValueError(f"--format {suffix} contradicts the name {out.name}")
    else:
        plan.pairs = [FilePair(sources[0], out)]
    check_inputs_are_safe(plan.pairs, [*sources, *protected])
    return plan


def prepare_folder(plan: Plan) -> None:
    """Create the output folder, and check that it takes files and tells all of their names apart."""
    folder = plan.pairs[0].target.parent
    check_writable(plan.pairs[0].target)
    seen: dict[str, list[FilePair]] = {}
    for pair in plan.pairs:
        similar = seen.setdefault(unicodedata.normalize("NFC", pair.target.name).casefold(), [])
        for other in similar:
            if _same_name(folder, other.target.name, pair.target.name):
                raise ValueError(f"{other.source} and {pair.source} would both be written to {pair.target}; rename one")
        similar.append(pair)


def check_extra_output(
    flag: str, path: Path, suffixes: Sequence[str], plan: Plan, protected: Sequence[Path], overwrite: bool
) -> None:
    """Refuse now a further file that could not be written at the end."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} writes {', '.join(suffixes)}, not {path.name}")
    if any(path.resolve() == pair.target.resolve() for pair in plan.pairs):
        raise ValueError(f"{flag} and -o both name {path}")
    check_inputs_are_safe([FilePair(path, path)], [*(pair.source for pair in plan.pairs), *protected])
    if path.is_dir():
        raise IsADirectoryError(f"{flag} needs a file, but {path} is a folder")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} already exists; add --overwrite to replace it")
    check_writable(path)


def _names_a_folder(output: str, single: bool) -> bool:
    out = Path(output)
    if out.is_dir():
        return sniff(out) is None and not (single and out.suffix.lower() == ".zarr")
    if suffix_of(out) in SUFFIXES:
        return output.endswith(("/", os.sep)) and out.suffix.lower() != ".zarr"
    return not single or not out.suffix or output.endswith(("/", os.sep))


def _renamed(source: Path, suffix: str | None) -> str:
    name, own = Path(os.path.abspath(source)).name, suffix_of(source)
    with suppress(OSError):  # reading the file will report it
        if usual := READ_ONLY.get(sniff(source) or ""):
            return Path(name).stem + (usual if suffix is None or usual.endswith(suffix) else f".{suffix}")
    if suffix is None or SUFFIXES.get(own) == SUFFIXES[f".{suffix}"]:
        return name
    return f"{name[: -len(own)] if own in SUFFIXES else name}.{suffix}"


def check_inputs_are_safe(pairs: list[FilePair], inputs: list[Path]) -> None:
    """Compare files, not names, so that links and other spellings of a path are seen through."""
    files = {_identity(path): path for path in inputs}
    folders = {_identity(parent): path for path in inputs for parent in path.resolve().parents}
    for pair in pairs:
        target = pair.target.resolve()
        clashes = [files.get(key) for path in (target, *target.parents) if (key := _identity(path))]
        if key := _identity(target):
            clashes.append(folders.get(key))
        if clash := next(filter(None, clashes), None):
            raise ValueError(f"writing {pair.target} would change the input {clash}; inputs are never replaced")


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _same_name(folder: Path, first: str, second: str) -> bool:
    """Ask the file system, which may ignore case and accents' encoding."""
    with tempfile.TemporaryDirectory(prefix=".", dir=folder) as trial:
        Path(trial, first).touch()
        return Path(trial, second).exists()
