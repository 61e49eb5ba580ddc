"""Zeiss CZI, through pylibCZIrw. Each scene is a series, and a mosaic is read as one plane."""

import math
import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from pylibCZIrw.czi import open_czi

from recon.io.extra.arrays import Microscope, by_region, number
from recon.io.image import Region, Source, check_series, region_shape

_TYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4", "Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4"}


class _Block(NamedTuple):
    """A tile of one plane, with its range along each axis by the axis's letter."""

    scene: int | None
    kind: str
    ranges: dict[str, range]


def open_file(path: Path, series: int) -> Source:
    with open_czi(str(path)) as file:
        blocks, facts = _blocks(file), _facts(file.raw_metadata)
    if not blocks:
        raise ValueError("the file is truncated or damaged: it has no pixels")
    scenes = sorted({block.scene for block in blocks}, key=lambda scene: scene or 0)
    scene = scenes[check_series(series, len(scenes))]
    blocks = [block for block in blocks if block.scene == scene]
    if len(kinds := {block.kind for block in blocks}) != 1 or (kind := kinds.pop()) not in _TYPES:
        raise ValueError("the channels of this CZI file have mixed or unsupported types; export it as OME-TIFF")
    letters = [axis for axis in (*sorted(set(blocks[0].ranges) - set("TCZYX")), *"TCZYX") if axis in blocks[0].ranges]
    firsts = {axis: min(block.ranges[axis].start for block in blocks) for axis in letters}
    lengths = {axis: max(block.ranges[axis].stop for block in blocks) - firsts[axis] for axis in letters}
    sizes = {axis: length for axis, length in lengths.items() if length > 1 or axis in "YX"}
    header = facts.header(sizes | ({"S": 3} if "Bgr" in kind else {}), _TYPES[kind])
    tiles = np.array([[(b.ranges[axis].start, b.ranges[axis].stop) for axis in sizes] for b in blocks])
    tiles -= np.array([firsts[axis] for axis in sizes])[:, None]
    if not _cover(tiles, header.extent):
        warnings.warn("some tiles or slices of this image were never acquired; they read as zero", stacklevel=2)
        header = replace(header, native={**header.native, "acquired": tiles})
    left, top = firsts.pop("X"), firsts.pop("Y")

    def read(region: Region) -> np.ndarray:
        (*others, rows, columns), shape = region, region_shape(region)
        window, planes = (left + columns.start, top + rows.start, shape[-1], shape[-2]), []
        with open_czi(str(path)) as file:
            for index in np.ndindex(shape[:-2]):
                at = {axis: firsts[axis] + part.start + i for axis, part, i in zip(sizes, others, index, strict=False)}
                planes.append(file.read(window, firsts | at, scene)[..., ::-1])
        return np.reshape(planes, (*shape, -1))

    return by_region(header, read, len(scenes))


def _blocks(file: Any) -> list[_Block]:
    """Those at full resolution. The library's own bounds take in the pyramid, and start every other axis at 0."""
    found = []

    def add(index: int, info: Any) -> bool:
        at, box = info.coordinate.to_dict(), info.logicalRect
        ranges = {axis: range(place, place + 1) for axis, place in at.items() if axis != "S"}
        ranges |= {"Y": range(box.y, box.y + box.h), "X": range(box.x, box.x + box.w)}
        found.append(_Block(at.get("S"), info.pixelType.name, ranges))
        return True

    file.enumerate_subblocks_subset(add, only_layer0=True)
    return found


def _cover(tiles: np.ndarray, extent: tuple[int, ...]) -> bool:
    """Whether the tiles, with a start and a stop on each axis, leave no gap. They may overlap."""
    by_plane = defaultdict(set)
    for *others, rows, columns in tiles.tolist():
        by_plane[str(others)].add((*rows, *columns))
    if len(by_plane) < math.prod(extent[:-2]):
        return False
    for layout in set(map(frozenset, by_plane.values())):
        boxes = np.array(list(layout))
        down, across = (
            np.unique([0, n, *ends.ravel()]) for n, ends in zip(extent[-2:], np.hsplit(boxes, 2), strict=True)
        )
        cells = np.zeros((len(down) - 1, len(across) - 1), bool)
        for box in boxes:
            cells[slice(*down.searchsorted(box[:2])), slice(*across.searchsorted(box[2:]))] = True
        if not cells.all():
            return False
    return True


def _facts(xml: str) -> Microscope:
    root = ElementTree.fromstring(xml or "<none/>")
    image = "Metadata/Information/Image"
    channels = root.findall(f"{image}/Dimensions/Channels/Channel")
    used, lenses = (
        root.find(f"{image}/ObjectiveSettings/ObjectiveRef"),
        ".//Information/Instrument/Objectives/Objective",
    )
    lens = lenses if used is None else f"{lenses}[@Id='{used.get('Id')}']"
    steps = {axis: number(root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{axis}']/Value")) for axis in "XYZ"}
    index = root.findtext(f"{image}/ObjectiveSettings/RefractiveIndex")
    return Microscope(
        voxel={axis: metres and 1e6 * metres for axis, metres in steps.items()},
        na=number(root.findtext(f"{lens}/LensNA")),
        index=number(index or root.findtext(f"{lens}/ImmersionRefractiveIndex")),
        pinhole=number(channels[0].findtext("PinholeSizeAiry")) if channels else None,
        time_step=number(root.findtext(f"{image}/Dimensions/T/Positions/Interval/Increment")),
        names=[channel.get("Name") for channel in channels],
        colours=[channel.findtext("Color", "")[-6:] or None for channel in channels],
        emission=[number(channel.findtext("EmissionWavelength")) for channel in channels],
        excitation=[number(channel.findtext("ExcitationWavelength")) for channel in channels],
        modes=[channel.findtext("AcquisitionMode") for channel in channels],
    )
