"""Pixel size, and the ImageJ and OME descriptions, in both directions."""

import math
import re
from typing import Any
from xml.etree import ElementTree

from recon.io.acquisition import channel_colours, channel_names, time_step
from recon.io.image import Image, pixel_size_in
from recon.io.tiff_tags import sem_pixel_size
from recon.io.units import MICROMETRES, in_one_unit, unit_named

_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "µm"}
# tifffile derives the first from the shape; the others are written from the image's own fields.
_IMAGEJ_DERIVED = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack", "order"}
_IMAGEJ_DERIVED |= {"unit", "yunit", "zunit", "spacing"}
_RELATIVE = "reference frame"  # OME's unit for lengths that have only ratios
_OME_PIXELS = ("TimeIncrement", "TimeIncrementUnit", "SignificantBits")
_OME_CHANNEL = ("Name", "Color", "Fluor", "AcquisitionMode") + tuple(
    f"{kind}Wavelength{unit}" for kind in ("Emission", "Excitation") for unit in ("", "Unit")
)


def claimed_pixels(file: Any) -> int:
    """The pixels that the description promises, which tifffile believes and makes lists for."""
    page = file.pages.first
    planes = 1
    if file.is_ome:
        for tag in re.findall(r"<(?:\w+:)?Pixels\s[^>]*", page.description):
            planes = max(planes, math.prod(map(int, re.findall(r"\bSize[ZCT]=[\"'](\d+)", tag))))
        planes = max(planes // page.samplesperpixel, 1)
    return planes * page.imagedepth * page.imagelength * page.imagewidth


def read_metadata(file: Any, series: Any, ome_xml: str | None) -> tuple[dict[str, float], str | None, dict[str, Any]]:
    """The pixel size, its unit, and the description's other fields under the name of its kind."""
    page = series.keyframe
    size: dict[str, float] = {}
    unit = _UNITS.get(page.resolutionunit)
    for axis in "XY":
        count, length = page.tags.valueof(f"{axis}Resolution", (0, 0))[:2]
        if count and length:
            size[axis] = length / count
    if ome_xml is not None:
        return _read_ome(ome_xml, size, unit)
    if stated := sem_pixel_size(file):
        return stated, "µm", {}
    native = {}
    if series.kind == "imagej":
        fields = file.imagej_metadata
        unit = _imagej_unit(fields.get("unit", unit))
        # ImageJ leaves out a spacing of 1, and the units of Y and Z where they are that of X.
        spacing = fields.get("spacing", 1.0 if "unit" in fields and "Z" in series.axes else 0.0)
        if isinstance(spacing, int | float) and 0 < abs(spacing) < math.inf:
            size["Z"] = abs(spacing)
        size, unit = in_one_unit({a: (n, _imagej_unit(fields.get(f"{a.lower()}unit", unit))) for a, n in size.items()})
        native["imagej"] = {key: value for key, value in fields.items() if key not in _IMAGEJ_DERIVED}
    if unit is None and size == {"X": 1, "Y": 1}:
        size = {}
    return size, unit if size else None, native


def describe(image: Image, axes: str, kind: str) -> dict[str, Any]:
    """The keywords of ``TiffWriter.write`` that record the axes and the pixel size."""
    metadata: dict[str, Any] = {**image.native.get(kind, {}), "axes": axes}
    size, unit = dict(image.pixel_size), image.unit
    if kind == "imagej":
        if unit:
            metadata["unit"] = "".join(letter if letter.isascii() else f"\\u{ord(letter):04X}" for letter in unit)
        if "Z" in size:
            metadata["spacing"] = size["Z"]
        unit = None
    elif unit not in (None, "inch", "cm"):
        size, unit = pixel_size_in(image, "cm"), "cm"
    if kind == "ome" and image.native.get("ome_size", True):
        physical = pixel_size_in(image, "µm")
        for axis, length in (physical or image.pixel_size).items():
            metadata |= {f"PhysicalSize{axis}": length, f"PhysicalSize{axis}Unit": "µm" if physical else _RELATIVE}
    if kind == "ome" and "ome" not in image.native:
        metadata |= _from_another_format(image)
    if kind == "ome" and any(None in values for values in metadata.get("Channel", {}).values()):
        # tifffile would write "None".
        keys, rows = list(metadata["Channel"]), zip(*metadata["Channel"].values(), strict=True)
        metadata["Channel"] = [{k: v for k, v in zip(keys, row, strict=True) if v is not None} for row in rows]
    if not all(2**-32 < size.get(axis, 0) < 2**32 for axis in "XY"):
        return {"metadata": metadata}
    resolution = (1 / size["X"], 1 / size["Y"])
    units = {"inch": "INCH", "cm": "CENTIMETER", None: "NONE"}
    return {"metadata": metadata, "resolution": resolution, "resolutionunit": units[unit]}


def holds_size(image: Image, kind: str) -> bool:
    """Whether the pixel size would read back, with its unit."""
    if kind == "ome":
        return image.unit is None or image.unit in MICROMETRES
    return "resolution" in describe(image, "", kind) and (kind == "imagej" or "Z" not in image.pixel_size)


def _from_another_format(image: Image) -> dict[str, Any]:
    signed = [int.from_bytes(bytes.fromhex(f"{tint}FF"), signed=True) for tint in channel_colours(image)]
    channels = {key: values for key, values in (("Name", channel_names(image)), ("Color", signed)) if values}
    step = time_step(image)
    return {"Channel": channels} | ({"TimeIncrement": step, "TimeIncrementUnit": "s"} if step else {})


def _read_ome(
    xml: str, size: dict[str, float], unit: str | None
) -> tuple[dict[str, float], str | None, dict[str, Any]]:
    image = ElementTree.fromstring(xml).findall("{*}Image")[0]
    pixels = image.findall("{*}Pixels")[0]
    fields: dict[str, Any] = {key: pixels.attrib[key] for key in _OME_PIXELS if key in pixels.attrib}
    if "Name" in image.attrib:
        fields["Name"] = image.attrib["Name"]
    channels = [channel.attrib for channel in pixels.findall("{*}Channel")]
    fields["Channel"] = {
        key: [channel.get(key) for channel in channels]
        for key in _OME_CHANNEL
        if any(key in channel for channel in channels)
    }
    physical = {
        axis: (float(pixels.attrib[key]), None if name == _RELATIVE else unit_named(name))
        for axis in "XYZ"
        if 0 < float(pixels.get(key := f"PhysicalSize{axis}", 0)) < math.inf
        for name in [pixels.get(f"{key}Unit", "µm")]
    }
    if physical:
        return *in_one_unit(physical, "µm"), {"ome": fields, "ome_xml": xml}
    # A resolution of 72 dots per inch is not a statement about the specimen.
    return (size if unit else {}), unit, {"ome": fields, "ome_xml": xml, "ome_size": False}


def _imagej_unit(name: Any) -> str | None:
    return unit_named(re.sub(r"\\u([0-9A-Fa-f]{4})", lambda match: chr(int(match[1], 16)), str(name or "")))
