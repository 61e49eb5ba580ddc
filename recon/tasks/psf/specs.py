"""Read a PSF from a line of text."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from recon.tasks.psf.microscope import check_ranges, confocal, widefield, within_stack
from recon.tasks.psf.shapes import airy, bicubic, disk, gaussian, motion

_SPECS = (
    "gaussian:WIDTH, gaussian:WZ,WY,WX, disk:RADIUS, motion:LENGTH,DEGREES, airy:RADIUS, bicubic, "
    "widefield:na=NA,wavelength=NM,index=N or confocal:na=NA,wavelength=NM,index=N,excitation=NM,pinhole=AIRY_UNITS"
)
_WIDEFIELD = ("na", "wavelength", "index", "sample_index", "depth", "dxy", "dx", "dy", "dz", "shape")
_KEYS = {"widefield": _WIDEFIELD, "confocal": (*_WIDEFIELD, "excitation", "pinhole")}
_MEANINGS = {
    "na": "the numerical aperture",
    "wavelength": "of the emission, in nm",
    "index": "the refractive index of the immersion",
    "excitation": "its wavelength, in nm",
    "pinhole": "its diameter, in Airy units",
    "dxy": "the pixel size, in µm",
    "dx": "the pixel's width, in µm",
    "dy": "the pixel's height, in µm",
    "dz": "the step between slices, in µm",
}


class MissingOptics(ValueError):
    """A spec lacks the values in ``keys``, which an image's file may yet state."""

    def __init__(self, message: str, keys: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.keys = keys


def parse(spec: str, ndim: int = 2, stated: Mapping[str, Any] | None = None) -> np.ndarray:
    """The PSF named by ``gaussian:1.6``, ``gaussian:3,1.2,1.2``, ``disk:4``, ``motion:15,30`` or ``airy:2.5``.

    For ``ndim=3``, a disk, a motion or an Airy pattern blurs each slice on its own.

    A microscope is named as in ``widefield:na=1.45,wavelength=461,index=1.512,dxy=0.13,dz=0.3``. What that leaves out
    comes from ``stated``, which maps the same keys to values, "X", "Y" and "Z" to the voxel's sides in µm,
    and "slices" to the depth of the stack, which then limits that of the PSF.

    ``bicubic`` is for enlarging, and takes the factor of each axis from ``stated["zoom"]``.
    """
    name, _, rest = spec.strip().lower().partition(":")
    if name in _KEYS:
        return _microscope(name, rest, ndim, stated or {})
    if (name, rest) == ("bicubic", ""):
        if max(zoom := (stated or {}).get("zoom", (1,))) == 1:
            raise MissingOptics("the PSF bicubic is that of a reduction: use it to enlarge, by a factor above 1")
        return bicubic(zoom)
    makers: dict[str, Any] = {"gaussian": gaussian, "disk": disk, "motion": motion, "airy": airy}
    if name not in makers:
        raise ValueError(f"unknown PSF {spec!r}: write {_SPECS}")
    try:
        numbers = [float(part) for part in rest.split(",")]
    except ValueError:
        raise ValueError(f"cannot read the numbers in the PSF {spec!r}: write {_SPECS}") from None
    if len(numbers) not in {"gaussian": (1, ndim), "motion": (1, 2)}.get(name, (1,)):
        raise ValueError(f"the PSF {spec!r} has {len(numbers)} numbers for a {ndim}-D image: write {_SPECS}")
    if name == "gaussian":
        return gaussian(numbers, ndim)
    return makers[name](*numbers)[(None,) * (ndim - 2)]


def _microscope(name: str, text: str, ndim: int, stated: Mapping[str, Any]) -> np.ndarray:
    if ndim not in (2, 3):
        raise ValueError(f"a {name} PSF has 2 or 3 axes, not {ndim}")
    known = {f"d{key.lower()}" if key in ("X", "Y", "Z") else key: value for key, value in stated.items()}
    values = _with_sides({key: known[key] for key in _KEYS[name] if known.get(key) is not None})
    own = _with_sides(_pairs(name, text))
    check_ranges(own)  # first, because no file will mend these
    values |= own

    sides = ("dz", "dy", "dx")[-ndim:]
    needed = ["na", "wavelength"]
    needed += ["index"] if ndim == 3 or values.get("depth") else []
    needed += ["excitation", "pinhole"] if name == "confocal" else []
    missing = [key for key in (*needed, *sides) if key not in values]
    if "dx" in missing and "dy" in missing:
        missing[-2:] = ["dxy"]
    if missing:
        message = f"the {name} PSF needs {', '.join(f'{key}= ({_MEANINGS[key]})' for key in missing)} in its spec"
        if "pinhole" in missing and "pinhole_size" in stated:
            message += f"; the file gives the pinhole as {stated['pinhole_size']:g} µm, but not the magnification there"
        raise MissingOptics(message, tuple(missing))
    optics = {key: value for key, value in values.items() if key not in ("dz", "dy", "dx")}
    make: Any = widefield if name == "widefield" else confocal
    kernel = make(voxel=[values[key] for key in sides], **optics)
    return kernel if ndim == 2 or "shape" in values else within_stack(kernel, stated.get("slices", len(kernel)))


def _pairs(name: str, text: str) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for pair in filter(str.strip, text.split(",")):
        key, _, value = (part.strip() for part in pair.partition("="))
        if key not in _KEYS[name]:
            raise ValueError(f"cannot use {pair!r} in a {name} PSF: write KEY=VALUE, with {', '.join(_KEYS[name])}")
        if key in values:
            raise ValueError(f"the {name} PSF has {key}= twice")
        try:
            values[key] = tuple(map(int, value.split("x"))) if key == "shape" else float(value)
        except ValueError:
            wanted = "sizes such as 31x65x65" if key == "shape" else "a number without a unit"
            raise ValueError(f"cannot read {pair!r} in the {name} PSF: {key} takes {wanted}") from None
    return values


def _with_sides(values: dict[str, Any]) -> dict[str, Any]:
    both = dict.fromkeys(("dy", "dx"), values["dxy"]) if "dxy" in values else {}
    return both | {key: value for key, value in values.items() if key != "dxy"}
