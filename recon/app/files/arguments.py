"""The flags of the file commands."""

import argparse
import math
import re
from collections.abc import Callable
from typing import Any, NoReturn

# The flags that are keywords of `recon.denoise` and `recon.deblur`, under the same names.
TASK_OPTIONS = (
    *("prior", "weight", "strength", "noise", "sigma", "gain", "background", "boundary", "bounds", "spacing"),
    *("tol", "max_iter", "device"),
)


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, allow_abbrev=False)
        # argparse would take -1e-3 and -inf for flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"recon: error: {message} (see `{self.prog} --help`)\n")


def add_file_commands(commands: Any) -> None:
    for name, summary in (("denoise", "remove noise from files or folders"), ("deblur", "remove a known blur")):
        parser = commands.add_parser(
            name,
            help=summary,
            usage=f"recon {name} IN [IN ...] {'--psf PSF ' * (name == 'deblur')}-o OUT [options]",
            description=f"{summary.capitalize()}. Reads and writes PNG, JPEG, TIFF, BMP, WebP, .npy and Zarr.",
            epilog="Values such as --sigma and --bounds are on the scale 0 to 1 for integer files, and on the file's "
            "own scale for floats.",
        )
        parser.add_argument("inputs", nargs="+", metavar="IN", help="image files, or folders of them")
        parser.add_argument("-o", "--output", required=True, metavar="OUT", help="a file, or a folder")
        _add_model(parser.add_argument_group("model").add_argument, deblur=name == "deblur")
        _add_files(parser.add_argument_group("files").add_argument)
        _add_scale(parser.add_argument_group("large jobs").add_argument)


def _add_model(add: Callable[..., Any], deblur: bool) -> None:
    if deblur:
        add("--psf", required=True, help="an image, .npy or text file, or a spec such as gaussian:1.6")
        add("--boundary", choices=("unknown", "reflect", "periodic"), help="past the frame (default: unknown)")
    add("--prior", help="auto (default), tv, tv_aniso, tv_color, huber, tgv, wavelet, undecimated, frame, or a sum")
    add("--weight", type=_weights, help="larger is smoother; W1,W2 for a sum of priors (default: from the noise)")
    add("--strength", type=_number(0), help="a factor on the chosen weight (default: 1)")
    add("--noise", choices=("gaussian", "poisson", "impulse"), help="kind of noise (default: gaussian)")
    add("--sigma", type=_number(0), help="standard deviation of the noise (default: estimated)")
    add("--gain", type=_number(0, above=True), help="Poisson noise: the value that one photon adds")
    add("--background", type=_number(0), help="Poisson noise: the mean value with no signal (default: 0)")
    add("--bounds", type=float, nargs=2, metavar=("LOW", "HIGH"), help="keep the result between these values")
    add(
        "--spacing",
        type=_number(0, above=True),
        nargs="+",
        metavar="D",
        help="voxel size, [Z] Y X (default: the file's)",
    )
    add("--tol", type=_number(0, above=True), help="RMS error to accept, as a share of the range (default: 1e-3)")
    add("--max-iter", type=_whole(1), metavar="N", help="stop after N iterations")
    add("--device", help="cpu (default), cuda, or auto")


def _add_files(add: Callable[..., Any]) -> None:
    add("--overwrite", action="store_true", help="replace existing outputs; inputs are never replaced")
    formats = ("png", "jpg", "tif", "bmp", "webp", "npy", "zarr")
    add("--format", choices=formats, help="format of the files in an output folder (default: each input's)")
    add("--float", action="store_true", dest="as_float", help="write 32-bit floats, which never need clipping")
    add("--axes", type=str.upper, help="what the input's axes are, from T, Z, C (channels), Y, X, S (colour), as TYX")
    add("--max-pixels", type=_whole(1), metavar="N", help="refuse a file that claims more (default: 1e11)")
    add("-q", "--quiet", action="store_true", help="print only notices and errors")


def _add_scale(add: Callable[..., Any]) -> None:
    add(
        "--tile", type=_whole(0), metavar="N", help="restore in tiles of N pixels a side; 0: never (default: if needed)"
    )
    add("--halo", type=_whole(0), metavar="N", help="pixels of context around a tile (default: from PSF and prior)")
    add("--memory", type=_size, metavar="SIZE", help="memory for each process, as 4G (default: half of the machine's)")
    add("--workers", type=_whole(1), metavar="N", help="share files and tiles among N local processes")
    add("--scheduler", metavar="ADDRESS", help="share them over a running Dask cluster, which you must trust")


def _number(least: float, above: bool = False) -> Callable[[str], float]:
    def number(text: str) -> float:
        value = float(text)
        if not math.isfinite(value) or value < least or above and value == least:
            rule = f"above {least}" if above else "that is not negative" if least == 0 else f"of at least {least}"
            raise argparse.ArgumentTypeError(f"needs a finite number {rule}, not {text}")
        return value

    return number


def _weights(text: str) -> float | tuple[float, ...]:
    try:
        weights = tuple(map(_number(0), text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"needs a number, or one for each prior of a sum, not {text}") from None
    return weights if len(weights) > 1 else weights[0]


def _whole(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        value = _number(least)(text)
        if not value.is_integer():
            raise argparse.ArgumentTypeError(f"needs a whole number, not {text}")
        return int(value)

    return integer


def _size(text: str) -> int:
    match = re.fullmatch(r"(\d+\.?\d*) ?([KMGT])(I?)B?", text.upper())
    if not match or not float(match[1]):
        raise argparse.ArgumentTypeError(f"needs a size such as 500M or 4G, not {text}")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** (1 + "KMGT".index(match[2])))
