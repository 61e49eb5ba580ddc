"""The flags of the file commands."""

import argparse
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from recon.app.startup import load_solver
from recon.tasks.options.option import Option
from recon.tasks.options.tasks import TASKS
from recon.tasks.options.values import Choice

_SMALLEST_TILE = 8
_MOST_WORKERS = max(16, 4 * (os.cpu_count() or 1))


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, allow_abbrev=False)
        # argparse would take -1e-3 and -inf for flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"recon: error: {message} (see `{self.prog} --help`)\n")


def add_file_commands(commands: Any) -> None:
    for task in (task for task in TASKS.values() if task.summary):
        name, summary = task.name.replace("_", "-"), task.summary
        needed = "".join(f"{option.flag_name} {option.value.metavar or option.name.upper()} " for option in task.needs)
        parser = commands.add_parser(
            name,
            help=summary,
            usage=f"recon {name} IN [IN ...] {needed}-o OUT [options]",
            description=f"{summary.capitalize()}. Reads and writes PNG, JPEG, TIFF, BMP, WebP, .npy and Zarr. "
            "The extra `formats` adds FITS, MRC and NIfTI, and reads HEIC, AVIF, CZI, ND2 and LIF.",
            epilog="Values such as --sigma and --bounds are on the scale 0 to 1 for integer files, and on the file's "
            "own scale for floats.",
        )
        parser.add_argument("inputs", nargs="+", metavar="IN", help="image files, or folders of them")
        parser.add_argument("-o", "--output", required=True, metavar="OUT", help="a file, or a folder")
        parser.set_defaults(task=task.name, save_psf=None)
        add = parser.add_argument_group("model").add_argument
        for option in task.options.values():
            if option.flag:
                _add_option(add, option, required=option in task.needs)
        add("--weights", metavar="FILE", help="take the learned prior with these weights, from `recon train`")
        add(
            "--noise-from",
            type=_region_or_file,
            metavar="Y0:Y1,X0:X1|FILE",
            help="measure the noise of the whole job in this region of the first input, or in this file",
        )
        if "psf_size" in task.options:
            add("--save-psf", metavar="FILE", help="write the PSF that --psf auto finds, as .tif, .npy, .txt or .png")
        _add_files(parser.add_argument_group("files").add_argument)
        _add_scale(parser.add_argument_group("large jobs").add_argument)


def given_flags(arguments: argparse.Namespace) -> dict[str, Any]:
    """The task's arguments and options that the command line sets."""
    names = (name for name, option in TASKS[arguments.task].options.items() if option.flag)
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def check_workers(count: int | None) -> None:
    if count is not None and count > _MOST_WORKERS:
        raise ValueError(f"{count} workers are more than this machine can use: the limit is {_MOST_WORKERS}")


def _add_option(add: Callable[..., Any], option: Option, required: bool) -> None:
    kind = option.value

    class Checked(argparse.Action):
        def __call__(self, parser: Any, namespace: Any, words: Any, flag: Any = None) -> None:
            if isinstance(kind, Choice) and callable(kind.names):
                load_solver()  # the names come with torch
            try:
                value = kind.parse(words) if kind.words is None else [*map(kind.parse, words)] if kind.words else True
                kind.check_written(value, "value")
            except (ValueError, TypeError) as error:
                raise argparse.ArgumentError(self, str(error)) from None
            setattr(namespace, self.dest, value)

    text = option.describe().replace("%", "%%")
    add(option.flag_name, action=Checked, nargs=kind.words, metavar=kind.metavar, required=required, help=text)


def _add_files(add: Callable[..., Any]) -> None:
    add("--overwrite", action="store_true", help="replace existing outputs; inputs are never replaced")
    formats = ("png", "jpg", "tif", "bmp", "webp", "npy", "zarr", "fits", "mrc", "nii")
    add("--format", choices=formats, help="format of the files in an output folder (default: each input's)")
    add("--float", action="store_true", dest="as_float", help="write 32-bit floats, which never need clipping")
    add("--axes", type=str.upper, help="what the input's axes are, from T, Z, C (channels), Y, X, S (colour), as TYX")
    add("--max-pixels", type=_whole(1), metavar="N", help="refuse a file that claims more (default: 1e11)")
    add(
        "--crop",
        type=_crop,
        metavar="[Z0:Z1,]Y0:Y1,X0:X1",
        help="restore only this part, with the noise model of the whole",
    )
    add("--report", metavar="FILE.html", help="write a page with before and after, what was removed, and every note")
    add("-q", "--quiet", action="store_true", help="print only notices and errors")


def _add_scale(add: Callable[..., Any]) -> None:
    add("--tile", type=_tile, metavar="N", help="restore in tiles of N pixels a side; 0: never (default: if needed)")
    add("--halo", type=_whole(0), metavar="N", help="pixels of context around a tile (default: from PSF and prior)")
    add("--memory", type=_size, metavar="SIZE", help="memory for each process, as 4G (default: half of the machine's)")
    add("--workers", type=_workers, metavar="N", help="share files and tiles among N local processes")
    add("--scheduler", metavar="ADDRESS", help="share them over a running Dask cluster, which you must trust")


def _whole(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if not (value := float(text)).is_integer() or value < least:
            raise argparse.ArgumentTypeError(f"needs a whole number of at least {least}, not {text}")
        return int(value)

    return integer


def _tile(text: str) -> int:
    if 0 < (side := _whole(0)(text)) < _SMALLEST_TILE:
        raise argparse.ArgumentTypeError(f"is a tile's side in pixels: at least {_SMALLEST_TILE}, or 0 for no tiles")
    return side


def _crop(text: str) -> tuple[tuple[int | None, ...], ...]:
    if not re.fullmatch(r"\d*:\d*(,\d*:\d*){1,2}", text):
        raise argparse.ArgumentTypeError(f"needs rows and columns in pixels, as 100:400,250:600, not {text}")
    return tuple(tuple(int(end) if end else None for end in part.split(":")) for part in text.split(","))


def _region_or_file(text: str) -> tuple[tuple[int | None, ...], ...] | Path:
    return _crop(text) if re.fullmatch(r"[\d:,]*:[\d:,]*", text) else Path(text).absolute()


def _workers(text: str) -> int:
    try:
        check_workers(count := _whole(1)(text))
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return count


def _size(text: str) -> int:
    match = re.fullmatch(r"(\d+\.?\d*) ?([KMGT])(I?)B?", text.upper())
    if not match or not float(match[1]):
        raise argparse.ArgumentTypeError(f"needs a size such as 500M or 4G, not {text}")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** (1 + "KMGT".index(match[2])))
