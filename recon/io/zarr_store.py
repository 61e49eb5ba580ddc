"""Zarr arrays and OME-Zarr images in local folders."""

import math
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from recon.io import ngff
from recon.io.image import Image, Region, Source, blank, colours, extras, guess_layout, named_layout, pixel_size_in

_OWN = "recon"  # the attribute that names the axes of a plain array
_BLOCK_PIXELS = 1 << 20
_LARGEST_SHARD = 1 << 28  # bytes; a shard is held in memory to be written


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
    steps: dict[str, tuple[float, str | None]] = {}
    native: dict[str, Any] = {"attributes": attributes}
    if isinstance(node, zarr.Group):
        multiscale = _first_image(node, attributes)
        array, steps = node[multiscale["datasets"][0]["path"]], ngff.steps_of(multiscale)
        letters = "".join(ngff.letter_of(axis["name"], axis.get("type")) for axis in ngff.axes_of(multiscale))
        levels = {level["path"].split("/")[0] for level in multiscale["datasets"]}
        native["others"] = sorted(f"{p.name}/" for p in path.iterdir() if p.is_dir() and p.name not in levels)
        if steps.get("T", (1, None)) != (1, None):
            native["time_step"] = steps["T"]
    else:
        array = node
        native["names"] = getattr(array.metadata, "dimension_names", None)
        names = native["names"] or attributes.get("_ARRAY_DIMENSIONS", ())
        letters = attributes.get(_OWN, {}).get("axes") or "".join(map(ngff.letter_of, names))
    native |= {"chunks": array.chunks, "shards": array.shards, "format": array.metadata.zarr_format}
    size, unit = ngff.pixel_size(steps)
    header = Image(
        blank(array.shape, array.dtype),
        layout or (named_layout(letters) if "YX" in letters else guess_layout(array.shape)),
        pixel_size=size,
        unit=unit,
        native={"zarr": native},
    )

    def samples(region: Region) -> np.ndarray:
        return array[region] if "S" in header.layout else array[region][..., None]

    return Source(header, samples, 2 * math.prod(array.chunks) * array.dtype.itemsize)


def is_ome(header: Image, name: str) -> bool:
    """Whether the output is an OME-Zarr image or a plain array. Only a name that asks for it reorders the axes."""
    if was_ome(header):
        return True
    ordered = header.layout == "".join(letter for letter in ngff.ORDER if letter in header.layout)
    asked = name.lower().endswith(".ome.zarr")
    return ngff.can_describe(header) and (asked or ordered and bool(pixel_size_in(header, "µm")))


def was_ome(header: Image) -> bool:
    return bool(ngff.multiscales(header.native.get("zarr", {}).get("attributes", {})))


def write_zarr(path: Path, source: Source, name: str) -> None:
    zarr, header = require_zarr(), source.header
    attributes = dict(header.native.get("zarr", {}).get("attributes", {}))
    sharded, ome = header.native.get("zarr", {}).get("shards"), is_ome(header, name)
    if was_ome(header):
        attributes = ngff.first_level_only(attributes)
    elif ome:
        attributes = {key: value for key, value in attributes.items() if key not in (_OWN, "_ARRAY_DIMENSIONS")}
        attributes, source = attributes | ngff.describe(header), ngff.in_order(source)
    elif name.lower().endswith(".ome.zarr"):
        warnings.warn(
            f"OME-Zarr has no place for {'alpha' if header.alpha is not None else f'the axes {header.layout}'}, "
            "so this is a plain Zarr array",
            stacklevel=2,
        )
    header = source.header
    native = header.native.get("zarr", {})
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
    shards = native.get("shards") or ()
    if len(shards) == len(shape) and math.prod(shards) * header.pixels.itemsize <= _LARGEST_SHARD:
        options["shards"] = chunks = shards
    elif sharded:
        warnings.warn("the input's shards could not be kept, so each chunk is a file of its own", stacklevel=2)
    if ome:
        version = 3 if "ome" in attributes else version
        if version == 3:
            options["dimension_names"] = [axis["name"] for axis in ngff.axes_of(ngff.multiscales(attributes)[0])]
        else:
            options["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
        array = zarr.create_group(store, zarr_format=version, attributes=attributes).create_array("0", **options)
    else:
        attributes[_OWN] = {"axes": header.layout if header.alpha is None else header.layout.rstrip("S") + "C"}
        if len(native.get("names") or ()) == len(shape):
            options["dimension_names"] = native["names"]
        array = zarr.create_array(store, zarr_format=version, attributes=attributes, **options)

    block = list(chunks[: len(header.extent)])
    for axis in (header.layout.index("X"), header.layout.index("Y")):  # whole chunks, but enough to be worth a call
        block[axis] *= max(min(_BLOCK_PIXELS // math.prod(block), -(-shape[axis] // block[axis])), 1)
    for corner in product(*(range(0, size, step) for size, step in zip(header.extent, block, strict=True))):
        region = tuple(slice(i, min(i + step, size)) for i, step, size in zip(corner, block, shape, strict=False))
        values = source.samples(region)
        array[region] = values if count > 1 else values[..., 0]


def _first_image(group: Any, attributes: dict[str, Any]) -> dict[str, Any]:
    if not (images := ngff.multiscales(attributes)):
        members = ", ".join(sorted(group.keys())[:5])
        raise ValueError(f"this Zarr group is not an OME-Zarr image; name an array or image inside it ({members})")
    if len(images) > 1:
        warnings.warn(f"the group holds {len(images)} separate images; only the first is read", stacklevel=2)
    if len(images[0]["datasets"]) > 1:
        warnings.warn("only the full resolution of the pyramid is read", stacklevel=2)
    return images[0]
