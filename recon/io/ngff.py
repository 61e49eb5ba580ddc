"""The attributes of an OME-Zarr image, in both directions. What is new is written as version 0.5."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from recon.io.acquisition import channel_colours, channel_count, channel_names, time_step
from recon.io.image import Image, Region, Source, blank, colours, full_scale, pixel_size_in
from recon.io.units import in_one_unit, unit_named

ORDER = "TCZYX"
_KINDS = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_LETTERS = {"TIME": "T", "CHANNEL": "C"} | {letter: letter for letter in ORDER}


def multiscales(attributes: dict[str, Any]) -> list[dict[str, Any]]:
    return attributes.get("ome", attributes).get("multiscales", [])


def axes_of(multiscale: dict[str, Any]) -> list[dict[str, Any]]:
    """Versions before 0.3 always have five axes, and 0.3 gives only their names."""
    return [axis if isinstance(axis, dict) else {"name": axis} for axis in multiscale.get("axes", "tczyx")]


def letter_of(name: Any, kind: Any = None) -> str:
    return _LETTERS.get(str(name).upper()) or _LETTERS.get(str(kind).upper(), "B")


def steps_of(multiscale: dict[str, Any]) -> dict[str, tuple[float, str | None]]:
    """The first level's step along each axis, with its unit."""
    moves = multiscale["datasets"][0].get("coordinateTransformations", [])
    scales = [move["scale"] for move in moves + multiscale.get("coordinateTransformations", []) if "scale" in move]
    return {
        letter_of(axis["name"], axis.get("type")): (step, unit_named(axis.get("unit")))
        for index, axis in enumerate(axes_of(multiscale))
        if scales and 0 < (step := float(math.prod(scale[index] for scale in scales))) < math.inf
    }


def pixel_size(steps: dict[str, tuple[float, str | None]]) -> tuple[dict[str, float], str | None]:
    """A step of 1 with no unit means that none is known, unless it is what another without a unit is relative to."""
    space = {axis: step for axis, step in steps.items() if axis in "ZYX"}
    relative = any(unit is None and step != 1 for step, unit in space.values())
    relative = relative and all(unit is None for _, unit in space.values())
    return in_one_unit({a: step for a, step in space.items() if step != (1, None) or relative and a != "Z"}, "µm")


def first_level_only(attributes: dict[str, Any]) -> dict[str, Any]:
    multiscale = multiscales(attributes)[0]
    changed = {"multiscales": [multiscale | {"datasets": [multiscale["datasets"][0] | {"path": "0"}]}]}
    return attributes | ({"ome": attributes["ome"] | changed} if "ome" in attributes else changed)


def move_first_level(attributes: dict[str, Any], placement: Sequence[tuple[float, float]]) -> None:
    """Give an OME-Zarr image new pixels, in place. Along each axis they have a start and a step among the old ones."""
    for multiscale in multiscales(attributes)[:1]:
        steps = multiscale["datasets"][0].get("coordinateTransformations", [])
        if (scale := next((step for step in steps if "scale" in step), None)) is None:
            return
        if (move := next((step for step in steps if "translation" in step), None)) is None:
            steps.append(move := {"type": "translation", "translation": [0.0] * len(scale["scale"])})
        for axis, (start, stride) in enumerate(placement):
            move["translation"][axis] += start * scale["scale"][axis]
            scale["scale"][axis] *= stride


def can_describe(header: Image) -> bool:
    """Whether the axes can be brought into ``ORDER``, with any colours as the channels."""
    return header.alpha is None and "B" not in header.layout and not {"C", "S"} <= set(header.layout)


def in_order(source: Source) -> Source:
    old = source.header
    letters = old.layout.replace("S", "C")
    layout = "".join(letter for letter in ORDER if letter in letters)
    if layout == old.layout:
        return source
    order = [letters.index(letter) for letter in layout]
    native = {key: value for key, value in old.native.items() if key != "zarr"}  # whose chunks are in the old order
    pixels = blank(tuple(old.pixels.shape[axis] for axis in order), old.pixels.dtype)

    def samples(region: Region) -> np.ndarray:
        own = tuple(region[layout.index(letter)] for letter in letters)
        values = source.samples(own[:-1])[..., own[-1]] if "S" in old.layout else source.samples(own)[..., 0]
        return values.transpose(order)[..., None]

    return replace(source, header=replace(old, pixels=pixels, layout=layout, native=native), samples=samples)


def describe(header: Image) -> dict[str, Any]:
    """The attributes for ``header`` once it is ``in_order``."""
    layout = [letter for letter in ORDER if letter in header.layout.replace("S", "C")]
    size = pixel_size_in(header, "µm")
    units = dict.fromkeys(size, "micrometer")
    size = size or dict(header.pixel_size)
    if step := time_step(header):
        size["T"], units["T"] = step, "second"
    axes = [{"name": a.lower(), "type": _KINDS[a]} | ({"unit": units[a]} if a in units else {}) for a in layout]
    scale = {"type": "scale", "scale": [size.get(letter, 1.0) for letter in layout]}
    level = {"path": "0", "coordinateTransformations": [scale]}
    ome: dict[str, Any] = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": [level]}]}

    names, tints = channel_names(header), channel_colours(header)
    if "S" in header.layout:
        names = ["red", "green", "blue"] if colours(header) == 3 else ["cyan", "magenta", "yellow", "black"]
        tints = ["FF0000", "00FF00", "0000FF"] if colours(header) == 3 else ["00FFFF", "FF00FF", "FFFF00", "FFFFFF"]
    if names or tints:  # a channel must then have a colour and a window
        top = full_scale(header)
        window = {"min": -top - 1 if header.pixels.dtype.kind == "i" else 0, "max": top, "start": 0, "end": top}
        channels = [{"color": tint, "window": window} for tint in tints or ["FFFFFF"] * channel_count(header)]
        ome["omero"] = {"channels": [c | ({"label": names[i]} if names else {}) for i, c in enumerate(channels)]}
    return {"ome": ome}
