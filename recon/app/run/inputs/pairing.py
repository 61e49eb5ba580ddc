"""Find the images of a dataset as it was downloaded, and pair each degraded one with its truth."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path, PurePosixPath

from recon.io import list_images

#: The words by which the names of files and folders say what an image is.
_TRUE = {"clean", "groundtruth", "gt", "hr", "mean", "reference", "sharp", "target", "truth"}
_DEGRADED = {"bicubic", "blur", "blurred", "blurry", "gamma", "input", "lr", "lrbi", "noisy", "real"}
_FACTOR = re.compile(r"x[2-8][dmw]?$")  # DIV2K's tracks add a letter


def image_names(folder: Path) -> list[str]:
    """The paths of its images, from the folder on. Subfolders are searched if it has no images of its own."""
    if not folder.exists():
        raise FileNotFoundError(f"{folder} does not exist")
    if not folder.is_dir():
        return [folder.name]
    paths = list_images(folder) or list(_below(folder, set()))
    if not paths:
        raise ValueError(f"there are no images in {folder}, or in its subfolders")
    return [path.relative_to(folder).as_posix() for path in paths]


def _below(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """A run folder holds results, and a link may lead in a circle."""
    if folder.resolve() in seen or (folder / "run.json").exists():
        return
    seen.add(folder.resolve())
    yield from (images := list_images(folder))
    for path in sorted(folder.iterdir()):
        if path.is_dir() and not path.name.startswith(".") and path not in images:
            yield from _below(path, seen)


def inputs_and_truths(folder: Path, truth: Path) -> tuple[list[str], list[str]]:
    """If the two are one folder, the names say which are the truths."""
    inputs, truths = image_names(folder), image_names(truth)
    if folder.resolve() == truth.resolve():
        named = {name for name in truths if any(_TRUE.intersection(words) for words in _words(name))}
        if named and len(named) < len(inputs):
            return [name for name in inputs if name not in named], sorted(named)
    elif folder.is_dir():
        inputs = [name for name in inputs if not (folder / name).resolve().is_relative_to(truth.resolve())] or inputs
    return inputs, truths


def partners(inputs: Sequence[str], truths: Collection[str], folder: Path) -> dict[str, str]:
    """The truth of each input, by the strictest rule that finds any. Pairing by position would hide a missing file."""
    rules: list[Callable[[str], object]] = [str, lambda name: PurePosixPath(name).with_suffix(""), _scene]
    rules += [] if any("/" in name for name in truths) else [lambda name: _scene(name)[-1:]]
    indices = [_grouped(truths, rule) for rule in rules]
    found, guessed = {}, []
    for name in inputs:
        matches = [index.get(rule(name), []) for rule, index in zip(rules, indices, strict=True)]
        candidates = next(filter(None, matches), [])
        if len(candidates) != 1:
            problem = f"could be any of {', '.join(candidates[:5])}" if candidates else "is missing"
            cure = "pairs must have the same name, but for words such as x2, noisy or gt"
            raise ValueError(f"the truth of {name} in {folder} {problem}; {cure}")
        found[name] = candidates[0]
        guessed += [] if any(matches[:2]) else [name]
    for truth, sharing in _grouped(inputs, found.__getitem__).items():
        if len(sharing) > 1 and set(sharing).intersection(guessed):
            cure = "choose one kind with data.path, or with a pattern, as in \"data.images=['*/blur/*']\""
            raise ValueError(f"{truth} could be the truth of {' or of '.join(sharing[:5])}; {cure}")
    return found


def _grouped(names: Collection[str], key: Callable[[str], object]) -> dict[object, list[str]]:
    groups = defaultdict(list)
    for name in names:
        groups[key(name)].append(name)
    return groups


def _words(name: str) -> list[list[str]]:
    """Those of each folder, and of the file without its extension."""
    return [re.split(r"[-_. ]+", part.lower()) for part in PurePosixPath(name).with_suffix("").parts]


def _scene(name: str) -> tuple[str, ...]:
    """What is left of a name without the words that say how the image was taken."""
    parts = ([_FACTOR.sub("", word) for word in words] for words in _words(name))
    kept = ("_".join(word for word in words if word and word not in _TRUE | _DEGRADED) for words in parts)
    return tuple(filter(None, kept))
