"""The PSFs of fluorescence microscopes, from their optics."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from recon.tasks.psf.diffraction import Objective, check_work, on_pixels, pixel_nodes, through_pinhole
from recon.tasks.psf.shapes import symmetric
from recon.tasks.psf.sizes import MAX_TAPS, cropped

_RANGES = {
    "na": (0.01, 1.8, "a numerical aperture"),
    "wavelength": (200, 2000, "in nanometres"),
    "excitation": (200, 2000, "in nanometres"),
    "index": (1, 2, "a refractive index"),
    "sample_index": (1, 2, "a refractive index"),
    "depth": (0, 2000, "in micrometres"),
    "pinhole": (0.01, 20, "in Airy units"),
    **dict.fromkeys(("dx", "dy", "dz"), (0.001, 1000, "a side of the voxel in micrometres")),
}
_MAX_SIDES = (50, 20, 20)  # of a voxel, in radii of the focal spot
# The automatic extent, in radii of the focal spot past the rays: along the axis, and across it.
_AXIAL_REACH, _LATERAL_REACH = 4, 7
_LOSS = 0.01  # the share of the light that cropping may drop


def widefield(
    *,
    na: float,
    wavelength: float,
    voxel: float | Sequence[float],
    index: float | None = None,
    sample_index: float | None = None,
    depth: float = 0.0,
    shape: Sequence[int] | None = None,
) -> np.ndarray:
    """The PSF of a widefield microscope, by scalar diffraction, each voxel holding the mean over its volume.

    ``wavelength`` is the emission's, in nanometres. ``voxel`` is in micrometres: (z, y, x) for a volume, and (y, x) or
    one number for the plane of best focus. ``index`` is the immersion's; a plane at no depth does without it.
    A point ``depth`` micrometres into a sample of another ``sample_index`` has spherical aberration, and z then runs
    away from the coverslip. ``shape`` gives odd sizes in place of the automatic ones.
    """
    emission, sides = _checked(na, wavelength, voxel, index, sample_index, depth)
    return _render(emission, sides, shape)


def confocal(
    *,
    na: float,
    wavelength: float,
    excitation: float,
    pinhole: float,
    voxel: float | Sequence[float],
    index: float | None = None,
    sample_index: float | None = None,
    depth: float = 0.0,
    shape: Sequence[int] | None = None,
) -> np.ndarray:
    """The PSF of a point-scanning confocal microscope: the excitation's, times the emission that passes the pinhole.

    ``excitation`` is in nanometres. ``pinhole`` is a diameter in Airy units, of 1.22 ``wavelength`` / ``na`` in the
    sample. See ``widefield`` for the rest.
    """
    check_ranges({"excitation": excitation, "pinhole": pinhole})
    emission, sides = _checked(na, wavelength, voxel, index, sample_index, depth)
    if excitation > wavelength:
        raise ValueError(
            f"the PSF's excitation ({excitation:g} nm) is longer than its emission wavelength ({wavelength:g} nm); "
            "they may be swapped, and two-photon excitation is not modelled"
        )
    laser = replace(emission, wavelength=excitation / 1000)
    kernel = _render(emission, sides, shape, laser, pinhole * emission.airy_radius)
    return cropped(kernel, _LOSS) if shape is None else kernel


def within_stack(kernel: np.ndarray, slices: int) -> np.ndarray:
    """A PSF cut to the depth of a thinner stack, and to the width that its cones then have.

    A deeper one would describe mostly slices that were never taken, and credit the stack with the light lost to them.
    """
    cut = len(kernel) // 2 - slices // 2
    return cropped(kernel[cut:-cut], _LOSS) if cut > 0 else kernel


def check_ranges(values: Mapping[str, Any]) -> None:
    """Refuse what no microscope has, which is mostly a value in the wrong unit."""
    for key, (low, high, meaning) in _RANGES.items():
        if key not in values:
            continue
        try:
            within = low <= values[key] <= high
        except TypeError:
            raise TypeError(f"the PSF's {key} must be a number, not {values[key]!r}") from None
        if not within:
            raise ValueError(f"the PSF's {key} is {meaning}, from {low:g} to {high:g}, not {values[key]:g}")


def _checked(
    na: float,
    wavelength: float,
    voxel: float | Sequence[float],
    index: float | None,
    sample_index: float | None,
    depth: float,
) -> tuple[Objective, list[float]]:
    try:
        sides = [float(side) for side in np.atleast_1d(voxel)]
    except (TypeError, ValueError):
        sides = []
    sides = sides * 2 if len(sides) == 1 else sides
    if len(sides) not in (2, 3):
        raise ValueError(f"the PSF's voxel is (z, y, x), (y, x) or one number, in micrometres, not {voxel!r}")
    if index is None:
        if len(sides) == 3 or depth:
            raise ValueError("this PSF needs index, the immersion's: 1 for air, 1.333 for water, about 1.515 for oil")
        index = 2.0  # it has no effect in focus
    sample_index = index if sample_index is None else sample_index
    named = dict(zip(("dz", "dy", "dx")[-len(sides) :], sides, strict=True))
    check_ranges(dict(named, na=na, wavelength=wavelength, index=index, sample_index=sample_index, depth=depth))
    if na >= index:
        raise ValueError(f"the PSF's na ({na:g}) must be less than the index of the immersion ({index:g})")
    lens = Objective(na, wavelength / 1000, index, sample_index, 0.0 if sample_index == index else depth)
    spot = (lens.axial_radius, lens.airy_radius, lens.airy_radius)
    for (key, side), radius, most in zip(named.items(), spot[-len(sides) :], _MAX_SIDES[-len(sides) :], strict=True):
        if side > most * radius:
            raise ValueError(
                f"the voxel's {key} of {side:g} µm is over {most} times the radius of the PSF's spot ({radius:.2g} "
                "µm); give its size in the sample, in micrometres"
            )
    return lens, sides


def _halves(lens: Objective, focus: float, sides: list[float], shape: Sequence[int] | None) -> list[int]:
    """The number of voxels on either side of the centre."""
    if shape is None:
        crossing, slope = lens.rays()
        astray = abs(crossing - focus)
        axial = astray.max() + _AXIAL_REACH * lens.axial_radius if len(sides) == 3 else 0
        lateral = math.hypot(((astray + axial) * slope).max(), _LATERAL_REACH * lens.airy_radius)
        reach = (axial, lateral, lateral)[-len(sides) :]
        shape = [2 * math.ceil(length / side) + 1 for length, side in zip(reach, sides, strict=True)]
    elif np.shape(shape) != (len(sides),) or not all(isinstance(n, Integral) and n > 0 and n % 2 for n in shape):
        raise ValueError(f"the shape of a {len(sides)}-D PSF is {len(sides)} odd positive integers, not {shape!r}")
    if math.prod(map(int, shape)) > MAX_TAPS:
        raise ValueError(
            f"this PSF would have the shape {tuple(shape)}, over the limit of {MAX_TAPS} values; give a smaller shape, "
            "and check that the voxel size and the depth are in micrometres"
        )
    return [int(n) // 2 for n in shape]


def _render(
    emission: Objective,
    sides: list[float],
    shape: Sequence[int] | None,
    laser: Objective | None = None,
    pinhole: float = 0.0,
) -> np.ndarray:
    focus = (laser or emission).focus()
    halves = _halves(emission, focus, sides, shape)
    # The finest period in the intensity. A product adds the bandwidths of its factors.
    lenses = [emission] if laser is None else [emission, laser]
    period = 1 / sum(2 * lens.na / lens.wavelength for lens in lenses)
    z, weights = np.array([focus]), np.ones(1)
    if len(sides) == 3:
        offsets, weights = pixel_nodes(sides[0], 1 / sum(1 / lens.axial_radius for lens in lenses))
        z = (focus + np.arange(-halves[0], halves[0] + 1)[:, None] * sides[0] + offsets).ravel()

    step = period / 8
    corner = math.hypot((halves[-2] + 0.5) * sides[-2], (halves[-1] + 0.5) * sides[-1])
    check_work((corner + pinhole) / step * len(z))
    radii, wider = (np.arange(8 + int(length / step)) * step for length in (corner, corner + pinhole + step))
    profiles = emission.intensity(z, wider)
    if laser is None:
        profiles = profiles[: len(radii)]
    else:
        profiles = laser.intensity(z, radii) * through_pinhole(profiles, wider, pinhole, radii)
    profiles = profiles.reshape(len(radii), -1, len(weights)) @ weights
    kernel = on_pixels(profiles, radii, halves[-2:], sides[-2:], period)
    kernel = kernel if emission.depth else symmetric(kernel, [0])
    return (kernel if len(sides) == 3 else kernel[0]) / kernel.sum()
