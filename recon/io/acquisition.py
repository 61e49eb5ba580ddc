"""The time step, channels and display ranges of an image, whichever format stated them."""

import math
from typing import Any

from recon.io.image import Image, full_scale
from recon.io.tiff_tags import tags_for_floats
from recon.io.units import SECONDS, unit_named

# ImageJ's display ranges, and its function from stored to calibrated values.
_IMAGEJ_LEVELS = ("min", "max", "Ranges", "cf", "c0", "c1", "c2", "c3", "c4", "vunit", "zeroclip")


def stated_step(image: Image) -> tuple[float, str | None] | None:
    """The time between frames, and its unit."""
    ome, imagej = image.native.get("ome", {}), image.native.get("imagej", {})
    step, unit = image.native.get("zarr", {}).get("time_step", (None, None))
    if "TimeIncrement" in ome:
        step, unit = ome["TimeIncrement"], ome.get("TimeIncrementUnit", "s")
    elif "finterval" in imagej:
        step, unit = imagej["finterval"], imagej.get("tunit", "s")
    try:
        return (float(step), unit_named(unit)) if "T" in image.layout and 0 < float(step) < math.inf else None
    except (TypeError, ValueError):
        return None


def time_step(image: Image) -> float | None:
    """In seconds, if the file states it in a known unit."""
    step, unit = stated_step(image) or (0.0, None)
    return step * SECONDS[unit] if unit in SECONDS else None


def channel_names(image: Image) -> list[str]:
    """One for each channel, or none."""
    names = image.native.get("ome", {}).get("Channel", {}).get("Name") or [c.get("label") for c in _omero(image)]
    if not names and image.layout.startswith("CYX"):  # ImageJ labels planes, which here are the channels
        names = image.native.get("imagej", {}).get("Labels", [])
    return list(map(str, names)) if len(names) == channel_count(image) and all(names) else []


def channel_colours(image: Image) -> list[str]:
    """As RRGGBB, one for each channel, or none. OME-XML has them as signed RGBA integers, and white by default."""
    try:
        stated = image.native.get("ome", {}).get("Channel", {}).get("Color", [])
        values = [int(-1 if rgba is None else rgba) >> 8 & 0xFFFFFF for rgba in stated]
        values = values or [int(c["color"], 16) for c in _omero(image)]
    except (KeyError, TypeError, ValueError):
        return []
    return [f"{value:06X}" for value in values] if len(values) == channel_count(image) else []


def channel_count(image: Image) -> int:
    return image.extent[image.layout.index("C")] if "C" in image.layout else 1


def native_for_floats(image: Image) -> dict[str, Any]:
    """``image.native`` for its values on the scale 0 to 1, with nothing that refers to the integers."""
    native = {key: value for key, value in image.native.items() if key not in ("white_is_zero", "colormap")}
    for kind, stale in (("imagej", _IMAGEJ_LEVELS), ("ome", ("SignificantBits",))):
        if kind in native:
            native[kind] = {key: value for key, value in native[kind].items() if key not in stale}
    if "tags" in native:
        native["tags"] = tags_for_floats(image)
    if channels := _omero(image):

        def scaled(channel: dict[str, Any]) -> dict[str, Any]:
            ends = channel.get("window", {}).items()
            window = {key: end / full_scale(image) if isinstance(end, int | float) else end for key, end in ends}
            return channel | {"window": window} if window else channel

        attributes = native["zarr"]["attributes"]
        ome = attributes.get("ome", attributes)
        ome = ome | {"omero": ome["omero"] | {"channels": list(map(scaled, channels))}}
        native["zarr"] = native["zarr"] | {"attributes": attributes | {"ome": ome} if "ome" in attributes else ome}
    return native


def _omero(image: Image) -> list[dict[str, Any]]:
    attributes = image.native.get("zarr", {}).get("attributes", {})
    return attributes.get("ome", attributes).get("omero", {}).get("channels", [])
