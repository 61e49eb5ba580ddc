"""Leica LIF, through liffile. Each image of the project is a series."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from liffile import LifFile

from recon.io.extra.arrays import Microscope, at_once, number
from recon.io.image import Source, check_series

_TINTS = {"Red": "FF0000", "Green": "00FF00", "Blue": "0000FF", "Cyan": "00FFFF", "Magenta": "FF00FF"}
_TINTS |= {"Yellow": "FFFF00", "Gray": "FFFFFF"}


def open_file(path: Path, series: int) -> Source:
    with LifFile(path) as file:
        usable = [index for index, image in enumerate(file.images) if not image.is_flim]
        if not usable:
            raise ValueError("this LIF file holds no image, or only FLIM data; export their intensity image")
        if len(usable) < len(file.images):
            warnings.warn("the file's FLIM data are not read", stacklevel=2)
        image = file.images[usable[check_series(series, len(usable))]]
        block = image.memory_block
        if image.nbytes > block.size or block.offset + block.size > path.stat().st_size:
            raise ValueError("the file is truncated or damaged: it has fewer pixels than its header states")
        sizes, dtype, facts, name = dict(image.sizes), image.dtype, _facts(image), image.name
    if "Y" not in sizes and "Z" in sizes:  # a scan in depth along one line is a plane, which no lateral PSF describes
        sizes = {"Y" if axis == "Z" else axis: size for axis, size in sizes.items()}
        facts = replace(facts, voxel={"X": facts.voxel.get("X"), "Y": facts.voxel.get("Z")}, na=None)
    letters = sorted(sizes, key=lambda axis: "TCZYXS".find(axis) if len(axis) == 1 else -1)
    header = facts.header({axis: sizes[axis] for axis in letters}, dtype)
    header.native["ome"]["Name"] = name

    def decode() -> np.ndarray:
        with LifFile(path) as file:
            return file.images[usable[series]].asarray().transpose([list(sizes).index(axis) for axis in letters])

    return at_once(header, decode, len(usable))


def _facts(image: Any) -> Microscope:
    xml, steps = (
        image.xml_element,
        {axis: at[1] - at[0] for axis, at in image.coords.items() if len(at) > 1 and axis in "XYZT"},
    )
    settings = next((element for element in xml.iter() if "NumericalAperture" in element.attrib), xml)
    channels = xml.findall(".//ChannelDescription")
    # A confocal states the band that each detector collects, and a camera each channel's emission.
    active = {one.get("Channel") for one in settings.iter("Detector") if one.get("IsActive") == "1"}
    bands = [band for band in settings.iter("MultiBand") if band.get("Channel") in active]
    cameras = list(settings.iter("WideFieldChannelInfo"))
    emission = [sum(number(band.get(end)) or 0 for end in ("LeftWorld", "RightWorld")) / 2 for band in bands]
    return Microscope(
        voxel={axis: 1e6 * float(step) for axis, step in steps.items() if axis != "T"},
        na=number(settings.get("NumericalAperture")),
        index=number(settings.get("RefractionIndex")),
        pinhole=number(settings.get("PinholeAiry")),
        time_step=float(steps.get("T", 0)),
        bits=max((int(number(channel.get("Resolution")) or 0) for channel in channels), default=None),
        names=[band.get("DyeName") or None for band in bands] or [one.get("UserDefName") for one in cameras],
        colours=[_TINTS.get(channel.get("LUTName", "")) for channel in channels],
        emission=emission or [number(one.get("EmissionWavelength")) for one in cameras],
        modes=["LaserScanningConfocalMicroscopy" if "PinholeAiry" in settings.attrib else None] * len(channels),
    )
