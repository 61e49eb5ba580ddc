"""Zeiss CZI, through pylibCZIrw. Each scene is a series, and a mosaic is read as one plane."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from pylibCZIrw.czi import open_czi

from recon.io.extra.arrays import Microscope, by_region, number
from recon.io.image import Region, Source, region_shape

_TYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4", "Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4"}


def open_file(path: Path, series: int) -> Source:
    with open_czi(str(path)) as file:
        bounds, kinds, scenes = file.total_bounding_box, set(file.pixel_types.values()), file.scenes_bounding_rectangle
        scene = sorted(scenes)[series] if scenes else None
        box, facts = scenes[scene] if scenes else file.total_bounding_rectangle, _facts(file.raw_metadata)
    if len(kinds) != 1 or (kind := kinds.pop()) not in _TYPES:
        raise ValueError("the channels of this CZI file have mixed or unsupported types; export it as OME-TIFF")
    letters = [axis for axis in (*sorted(set(bounds) - set("TCZYXS")), *"TCZ") if axis in bounds]
    firsts = {axis: bounds[axis][0] for axis in letters}
    sizes = {axis: count for axis in letters if (count := bounds[axis][1] - bounds[axis][0]) > 1}
    header = facts.header(sizes | {"Y": box.h, "X": box.w} | ({"S": 3} if "Bgr" in kind else {}), _TYPES[kind])

    def read(region: Region) -> np.ndarray:
        (*others, rows, columns), shape = region, region_shape(region)
        window, planes = (box.x + columns.start, box.y + rows.start, shape[-1], shape[-2]), []
        with open_czi(str(path)) as file:
            for index in np.ndindex(shape[:-2]):
                at = {axis: firsts[axis] + part.start + i for axis, part, i in zip(sizes, others, index, strict=True)}
                planes.append(file.read(window, firsts | at, scene)[..., ::-1])
        return np.reshape(planes, (*shape, -1))

    return by_region(header, read, max(len(scenes), 1))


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
