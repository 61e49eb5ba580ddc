"""Pixel size, and the ImageJ and OME descriptions, in both directions."""

import math
import re
from typing import Any
from xml.etree import ElementTree

from recon.io.image import MICROMETRES, Image, pixel_size_in

_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "µm"}
_SPELLINGS = dict.fromkeys(("um", "micron", "microns", "μm", "micrometer"), "µm") | {"in": "inch", "pixel": None}
# tifffile derives these from the shape; the last two are written from the image's own fields.
_IMAGEJ_DERIVED = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack", "order", "unit", "spacing"}
_OME_PIXELS = ("TimeIncrement", "TimeIncrementUnit", "SignificantBits")
_OME_CHANNEL = ("Name", "Color", "Fluor") + tuple(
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


def read_metadata(file: Any, series: Any) -> tuple[dict[str, float], str | None, dict[str, Any]]:
    """The pixel size, its unit, and the description's other fields under the name of its kind."""
    page = series.keyframe
    size: dict[str, float] = {}
    unit = _UNITS.get(page.resolutionunit)
    for axis in "XY":
        count, length = page.tags.valueof(f"{axis}Resolution", (0, 0))[:2]
        if count and length:
            size[axis] = length / count
    if series.kind == "ome":
        return _read_ome(file.ome_metadata, size, unit)
    native = {}
    if series.kind == "imagej":
        fields = file.imagej_metadata
        if "unit" in fields:
            unit = _unit(re.sub(r"\\u([0-9A-Fa-f]{4})", lambda match: chr(int(match[1], 16)), str(fields["unit"])))
        # ImageJ leaves out a spacing of 1.
        spacing = fields.get("spacing", 1.0 if "unit" in fields and "Z" in series.axes else 0.0)
        if isinstance(spacing, int | float) and spacing:
            depth_unit = _unit(str(fields.get("zunit", unit)))
            size["Z"] = _convert(abs(spacing), depth_unit, unit)
        native["imagej"] = {key: value for key, value in fields.items() if key not in _IMAGEJ_DERIVED | {"zunit"}}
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
        for axis, length in pixel_size_in(image, "µm").items():
            metadata |= {f"PhysicalSize{axis}": length, f"PhysicalSize{axis}Unit": "µm"}
    if not all(2**-32 < size.get(axis, 0) < 2**32 for axis in "XY"):
        return {"metadata": metadata}
    resolution = (1 / size["X"], 1 / size["Y"])
    units = {"inch": "INCH", "cm": "CENTIMETER", None: "NONE"}
    return {"metadata": metadata, "resolution": resolution, "resolutionunit": units[unit]}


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
        key: [channel[key] for channel in channels]
        for key in _OME_CHANNEL
        if channels and all(key in channel for channel in channels)
    }
    physical = {
        axis: _convert(float(pixels.attrib[key]), _unit(pixels.get(f"{key}Unit", "µm")), "µm")
        for axis in "XYZ"
        if float(pixels.get(key := f"PhysicalSize{axis}", 0)) > 0
    }
    if physical:
        return physical, "µm", {"ome": fields, "ome_xml": xml}
    # A resolution of 72 dots per inch is not a statement about the specimen.
    return (size if unit else {}), unit, {"ome": fields, "ome_xml": xml, "ome_size": False}


def _unit(name: str) -> str | None:
    return _SPELLINGS.get(name, name)


def _convert(length: float, unit: str | None, to: str | None) -> float:
    if unit in MICROMETRES and to in MICROMETRES and unit != to:
        return length * MICROMETRES[unit] / MICROMETRES[to]
    return length
