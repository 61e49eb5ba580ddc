"""Nikon ND2, through the package nd2. Each stage position is a series."""

from contextlib import suppress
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
        parts = dict(zip(own, region, strict=False)) | {"P": series, "S": slice(None, None, -1)}  # stored as BGR
        with ND2File(path) as file:
            return file.to_dask(wrapper=False)[*(parts.get(axis, slice(None)) for axis in sizes)].compute(
                scheduler="sync"
            )

    return by_region(facts.header(own, dtype), read, sizes.get("P", 1))


def _period(file: Any) -> float:
    """The mean time between frames that was achieved, in ms. The one that was asked for may have been too short."""
    if file.sizes.get("T", 1) < 2:
        return 0.0
    loops = [loop.parameters for loop in file.experiment if loop.type == "TimeLoop"]
    if loops and loops[0].periodDiff.avg > 0:
        return float(loops[0].periodDiff.avg)
    firsts = [k for k, at in enumerate(file.loop_indices) if not any(at[axis] for axis in at if axis != "T")]
    with suppress(AttributeError, IndexError, KeyError):  # older files, and those of a run that was cut short
        start, end = (file.frame_metadata(k).channels[0].time.relativeTimeMs for k in (firsts[0], firsts[-1]))
        if end > start:
            return float(end - start) / (len(firsts) - 1)
    return float(loops[0].periodMs) if loops else 0.0


def _facts(file: Any) -> Microscope:
    bits = getattr(getattr(file, "attributes", None), "bitsPerComponentSignificant", None)
    if not (channels := getattr(file.metadata, "channels", None)):
        return Microscope(bits=bits)
    optics, volume = channels[0].microscope, channels[0].volume
    steps = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
    return Microscope(
        voxel={axis: step for axis, step, is_known in steps if is_known},
        na=optics.objectiveNumericalAperture,
        index=optics.immersionRefractiveIndex,
        time_step=_period(file) / 1000,
        bits=bits,
        names=[one.channel.name for one in channels],
        colours=[bytes(one.channel.color[:3]).hex() for one in channels],
        emission=[one.channel.emissionLambdaNm for one in channels],
        excitation=[one.channel.excitationLambdaNm for one in channels],
        modes=[next((_MODES[key] for key in one.microscope.modalityFlags if key in _MODES), None) for one in channels],
    )
