"""Zarr arrays and OME-Zarr images in local folders."""

import math
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from recon.io.image import (
    MICROMETRES,
    Image,
    Region,
    Source,
    blank,
    colours,
    extras,
    guess_layout,
    named_layout,
    pixel_size_in,
)

_UNITS = {"angstrom": "Å", "nanometer": "nm", "micrometer": "µm", "millimeter": "mm", "centimeter": "cm", "meter": "m"}
_KINDS = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_OWN = "recon"  # the attribute that names the axes of a plain array
_BLOCK_PIXELS = 1 << 20


def require_zarr() -> Any:
    try:
        import zarr
    except ImportError as error:
        raise ImportError("Zarr needs the zarr package: run pip install '.[dask]' in recon's source folder") from error
    return zarr


def open_zarr(path: Path, layout: str | None) -> Source:
    zarr = require_zarr()
    node = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
    attributes = dict(node.attrs)
    size: dict[str, float] = {}
    if isinstance(node, zarr.Group):
        array, letters, size = _open_multiscale(node, attributes)
    else:
        array = node
        names = getattr(array.metadata, "dimension_names", None) or attributes.get("_ARRAY_DIMENSIONS", ())
        letters = attributes.get(_OWN, {}).get("axes") or _letters(names)
    header = Image(
        blank(array.shape, array.dtype),
        layout or (named_layout(letters) if "YX" in letters else guess_layout(array.shape)),
        pixel_size=size,
        unit="µm" if size and _has_units(attributes) else None,
        native={"zarr": {"attributes": attributes, "chunks": array.chunks, "format": array.metadata.zarr_format}},
    )

    def samples(region: Region) -> np.ndarray:
        return array[region] if "S" in header.layout else array[region][..., None]

    return Source(header, samples, 2 * math.prod(array.chunks) * array.dtype.itemsize)


def is_ome(header: Image, name: str) -> bool:
    """Whether the output is an OME-Zarr image, which has no colour axis, or a plain array."""
    if _multiscales(header.native.get("zarr", {}).get("attributes", {})):
        return True
    ordered = header.layout == "".join(letter for letter in "TCZYX" if letter in header.layout)
    return (
        ordered and header.alpha is None and (name.lower().endswith(".ome.zarr") or bool(pixel_size_in(header, "µm")))
    )


def write_zarr(path: Path, source: Source, name: str) -> None:
    zarr, header = require_zarr(), source.header
    native = header.native.get("zarr", {})
    attributes = dict(native.get("attributes", {}))
    count = colours(header) + extras(header)
    shape = header.extent if count == 1 else (*header.extent, count)
    side = 64 if "Z" in header.layout else 512
    chunks = native.get("chunks", ())
    if len(chunks) != len(shape):
        steps = (
            min(size, side) if axis in "ZYX" else 1 for axis, size in zip(header.layout, header.extent, strict=False)
        )
        chunks = (*steps, count)[: len(shape)]
    store, version = zarr.storage.LocalStore(path), native.get("format", 3)
    options = {"shape": shape, "chunks": chunks, "dtype": header.pixels.dtype}
    if is_ome(header, name):
        attributes = _first_level_only(attributes) if _multiscales(attributes) else _new_multiscale(header)
        if version == 3:
            options["dimension_names"] = list(header.layout.lower())
        else:
            options["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
        version = 3 if "ome" in attributes else version
        array = zarr.create_group(store, zarr_format=version, attributes=attributes).create_array("0", **options)
    else:
        attributes[_OWN] = {"axes": header.layout if header.alpha is None else header.layout.rstrip("S") + "C"}
        array = zarr.create_array(store, zarr_format=version, attributes=attributes, **options)

    block = list(chunks[: len(header.extent)])
    for axis in (header.layout.index("X"), header.layout.index("Y")):  # whole chunks, but enough to be worth a call
        block[axis] *= max(min(_BLOCK_PIXELS // math.prod(block), -(-shape[axis] // block[axis])), 1)
    for corner in product(*(range(0, size, step) for size, step in zip(header.extent, block, strict=True))):
        region = tuple(slice(i, min(i + step, size)) for i, step, size in zip(corner, block, shape, strict=False))
        values = source.samples(region)
        array[region] = values if count > 1 else values[..., 0]


def rescale_first_level(attributes: dict[str, Any], factors: tuple[int, ...]) -> None:
    """Make an OME-Zarr image's pixels smaller by ``factors``, in place. A translation places the first one's centre."""
    for multiscale in _multiscales(attributes)[:1]:
        steps = multiscale["datasets"][0].get("coordinateTransformations", [])
        if (scale := next((step for step in steps if "scale" in step), None)) is None:
            return
        if (move := next((step for step in steps if "translation" in step), None)) is None:
            steps.append(move := {"type": "translation", "translation": [0.0] * len(scale["scale"])})
        for axis, factor in enumerate(factors):
            old = scale["scale"][axis]
            scale["scale"][axis] = old / factor
            move["translation"][axis] -= (old - old / factor) / 2


def _multiscales(attributes: dict[str, Any]) -> list[dict[str, Any]]:
    return attributes.get("ome", attributes).get("multiscales", [])


def _has_units(attributes: dict[str, Any]) -> bool:
    return any(axis.get("unit") in _UNITS for axis in _axes(_multiscales(attributes)[0]))


def _axes(multiscale: dict[str, Any]) -> list[dict[str, Any]]:
    """Versions before 0.3 always have five axes, and 0.3 gives only their names."""
    return [axis if isinstance(axis, dict) else {"name": axis} for axis in multiscale.get("axes", "tczyx")]


def _letters(names: Any) -> str:
    known = {"TIME": "T", "CHANNEL": "C"} | {letter: letter for letter in "TCZYX"}
    return "".join(known.get(str(name).upper(), "B") for name in names)


def _open_multiscale(group: Any, attributes: dict[str, Any]) -> tuple[Any, str, dict[str, float]]:
    if not _multiscales(attributes):
        members = ", ".join(sorted(group.keys())[:5])
        raise ValueError(f"this Zarr group is not an OME-Zarr image; name an array or image inside it ({members})")
    multiscale = _multiscales(attributes)[0]
    level, axes = multiscale["datasets"][0], _axes(multiscale)
    if len(multiscale["datasets"]) > 1:
        warnings.warn("only the full resolution of the pyramid is read", stacklevel=2)
    letters = _letters(axis["name"] for axis in axes)
    steps = level.get("coordinateTransformations", []) + multiscale.get("coordinateTransformations", [])
    scales = [step["scale"] for step in steps if "scale" in step]
    size = {
        letter: math.prod(scale[index] for scale in scales) * MICROMETRES[_UNITS.get(axis.get("unit", ""), "µm")]
        for index, (letter, axis) in enumerate(zip(letters, axes, strict=True))
        if letter in "ZYX" and scales
    }
    return group[level["path"]], letters, size


def _first_level_only(attributes: dict[str, Any]) -> dict[str, Any]:
    multiscale = _multiscales(attributes)[0]
    changed = {"multiscales": [multiscale | {"datasets": [multiscale["datasets"][0] | {"path": "0"}]}]}
    return attributes | ({"ome": attributes["ome"] | changed} if "ome" in attributes else changed)


def _new_multiscale(header: Image) -> dict[str, Any]:
    size = pixel_size_in(header, "µm")
    axes = [
        {"name": letter.lower(), "type": _KINDS[letter]} | ({"unit": "micrometer"} if letter in size else {})
        for letter in header.layout
    ]
    scale = {"type": "scale", "scale": [size.get(letter, 1.0) for letter in header.layout]}
    level = {"path": "0", "coordinateTransformations": [scale]}
    return {"ome": {"version": "0.5", "multiscales": [{"axes": axes, "datasets": [level]}]}}
