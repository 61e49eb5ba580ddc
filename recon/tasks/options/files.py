"""Values that a flag or a config names by a file, where Python passes what the file holds."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from recon.tasks.options.values import Value

AUTO = "auto"  # in place of a PSF: estimate it


@dataclass
class File(Value):
    """The path of a file that ``reader`` turns into the keyword's value, or one of ``names``, which stay text.

    No command replaces that file, and work that was begun with other content does not resume.
    """

    reader: Callable[[str], Any]
    names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self.annotation = str
        self.metavar = "|".join(("FILE", *self.names))

    def is_path(self, text: Any) -> bool:
        """A file wins over a name that is spelt the same."""
        return isinstance(text, str) and (text not in self.names or os.path.exists(text))

    def load(self, text: Any) -> Any:
        return self.reader(text) if self.is_path(text) else text

    def check_written(self, value: Any, what: str) -> None:
        """The text is not the keyword's value, and reading the file checks it."""


class MaskFile(File):
    """Which pixels were observed: those where a file is not zero, or where the image is not ``nan``, or not ``zero``.

    The commands cut it along with the image, and a task always gets an array.
    """

    def __init__(self) -> None:
        super().__init__(_read_mask, ("nan", "zero"))


class HolesFile(MaskFile):
    """Which pixels are damaged: those that are painted in a file."""

    def __init__(self) -> None:
        File.__init__(self, _read_holes)


class PsfFile(File):
    """A file, or a spec such as gaussian:1.6. A spec stays text, since its number of axes depends on the image."""

    def __init__(self, *names: str) -> None:
        super().__init__(_read_psf, names)
        self.annotation = Any  # a config may also hold a table of numbers, or a list
        self.metavar = "PSF"

    def is_path(self, text: Any) -> bool:
        from recon.io.mat import split_choice

        return isinstance(text, str) and os.path.exists(split_choice(text)[0])

    def load(self, text: Any) -> Any:
        from recon.io.formats import SUFFIXES
        from recon.io.mat import split_choice
        from recon.tasks.psf import MissingOptics, parse

        if self.is_path(text):
            return self.reader(text)
        if text in self.names:
            return text
        is_spec = ":" in text or text.lower() in ("widefield", "confocal", "bicubic")
        if not is_spec or os.sep in text or Path(split_choice(text)[0]).suffix.lower() in (*SUFFIXES, ".mat"):
            raise FileNotFoundError(f"{text}: no such file; --psf takes a file, or a spec such as gaussian:1.6")
        try:
            parse(text, ndim=2)
        except MissingOptics:
            pass  # the image's file may state them
        except ValueError as error:
            try:
                parse(text, ndim=3)
            except MissingOptics:
                pass
            except ValueError:
                raise error from None
        return text


def _read_mask(path: str) -> Any:
    from recon.io import read_mask

    return read_mask(path)


def _read_holes(path: str) -> Any:
    from recon.io.read import read_holes

    return read_holes(Path(path))


def _read_psf(path: str) -> Any:
    from recon.io import read_psf

    return read_psf(path)
