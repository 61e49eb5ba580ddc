"""Nikon ND2, through the package nd2. Each stage position is a series."""

from pathlib import Path
from typing import Any

import numpy as np
from nd2 import ND2File

from recon.io.extra.arrays import Microscope, by_region
from recon.io.image import Region, Source

_MODES = {"laserScanConfocal": "LaserScanningConfocalMicroscopy", "spinningDiskConfocal": "SpinningDiskConfocal"}


def open_file(path: Path, series: int) -> Source:
    with ND2File(path) as file:
        sizes, dtype, facts = dict(file.sizes), file.dtype, _facts(file)
    own = {axis: size for axis, size in sizes.items() if axis != "P"}

    def read(region: Region) -> np.ndarray:
        parts = dict(zip(own, region, strict=False)) | {"P": series}
        with ND2File(path) as file:
            return file.to_dask(wrapper=False)[*(parts.get(axis, slice(None)) for axis in sizes)].compute(
                scheduler="sync"
            )

    return by_region(facts.header(own, dtype), read, sizes.get("P", 1))


def _facts(file: Any) -> Microscope:
    if not (channels := getattr(file.metadata, "channels", None)):
        return Microscope()
    optics, volume = channels[0].microscope, channels[0].volume
    periods = [loop.parameters.periodMs for loop in file.experiment if loop.type == "TimeLoop"]
    steps = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
    return Microscope(
        voxel={axis: step for axis, step, is_known in steps if is_known},
        na=optics.objectiveNumericalAperture,
        index=optics.immersionRefractiveIndex,
        time_step=periods[0] / 1000 if periods else None,
        names=[one.channel.name for one in channels],
        colours=[bytes(one.channel.color[:3]).hex() for one in channels],
        emission=[one.channel.emissionLambdaNm for one in channels],
        excitation=[one.channel.excitationLambdaNm for one in channels],
        modes=[next((_MODES[key] for key in one.microscope.modalityFlags if key in _MODES), None) for one in channels],
    )
