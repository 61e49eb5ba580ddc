"""The PSFs of microscopes, against closed forms and plain quadrature."""

import numpy as np
import pytest
from scipy import integrate, signal, special

import recon
from recon import psf
from recon.tasks.psf import MissingOptics
from tests.tasks.pictures import photograph

OIL = {"na": 1.4, "wavelength": 520, "index": 1.515}
SPEC = "widefield:na=1.4,wavelength=520,index=1.515"


def airy(size, pixel, wavelength=0.52, na=1.4):
    v = 2 * np.pi * na / wavelength * pixel * np.hypot(*(np.indices((size, size)) - (size - 1) / 2)) + 1e-12
    return (2 * special.j1(v) / v) ** 2


def binned(fine, factor):
    return fine.reshape(len(fine) // factor, factor, -1, factor).mean((1, 3))


def assert_proportional(got, wanted, tolerance):
    np.testing.assert_allclose(got / got.max(), wanted / wanted.max(), atol=tolerance)


@pytest.mark.parametrize("pixel", [0.02, 0.11, 0.65])
def test_focal_plane_is_airys_pattern_over_each_pixel(pixel):
    kernel = psf.widefield(na=1.4, wavelength=520, voxel=pixel, shape=(15, 15))
    assert_proportional(kernel, binned(airy(15 * 40, pixel / 40), 40), 2e-4)


@pytest.mark.parametrize(("na", "index", "step"), [(1.4, 1.515, 0.1), (1.4, 1.515, 0.9), (0.3, 1.0, 2.0)])
def test_axis_has_its_closed_form(na, index, step):
    kernel = psf.widefield(na=na, wavelength=500, index=index, voxel=(step, 0.001, 0.001), shape=(31, 1, 1))
    a = 2j * np.pi / 0.5 * step * (np.arange(31 * 100) - 1549.5) / 100
    upper, lower = (np.exp(a * c) * (c / a - 1 / a**2) for c in (index, np.sqrt(index**2 - na**2)))  # ∫ c exp(a c) dc
    assert_proportional(kernel.ravel(), (abs(upper - lower) ** 2).reshape(31, 100).mean(1), 2e-4)


def test_every_plane_has_the_same_light():
    planes = psf.widefield(**OIL, voxel=(0.2, 0.2, 0.2), shape=(7, 101, 101)).sum((1, 2))
    np.testing.assert_allclose(planes, 1 / 7, rtol=2e-3)


def test_depth_in_another_index_against_plain_quadrature():
    kernel = psf.widefield(**OIL, sample_index=1.33, depth=4, voxel=(0.01, 0.01, 0.01), shape=(201, 1, 81))[:, 0]
    s, k = np.linspace(0, 1.4, 4001), 2 * np.pi / 0.52

    def intensity(r, z):
        path = 4 * np.emath.sqrt(1.33**2 - s**2) - np.multiply.outer(z, np.sqrt(1.515**2 - s**2))
        return abs(integrate.simpson(special.j0(k * r * s) * np.exp(1j * k * path) * s, x=s)) ** 2

    z = np.arange(4.5, 6, 0.005)
    z = z[intensity(0, z).argmax()] + np.linspace(-1, 1, 11)
    assert kernel.argmax() == kernel.size // 2
    assert_proportional(kernel[::20, [40, 55, 80]], np.stack([intensity(r, z) for r in (0, 0.15, 0.4)], 1), 5e-3)


@pytest.mark.parametrize("pinhole", [0.01, 1, 2.5])
def test_confocal_plane_is_excitation_times_detection(pinhole):
    kernel = psf.confocal(**OIL, excitation=488, pinhole=pinhole, voxel=0.05, shape=(21, 21))
    hole = psf.disk(pinhole * 0.61 * 0.52 / 1.4 / 0.01)
    detected = signal.fftconvolve(airy(105 + len(hole) - 1, 0.01), hole, "valid")
    assert_proportional(kernel, binned(airy(105, 0.01, 0.488) * detected, 5), 2e-3)


def test_a_pinhole_rejects_light_out_of_focus():
    options = {**OIL, "excitation": 488, "voxel": (0.3, 0.1, 0.1), "shape": (9, 61, 61)}
    narrow, wide = (psf.confocal(**options, pinhole=size).sum((1, 2)) for size in (1, 20))
    assert narrow[0] < 0.05 * narrow[4] and wide[0] > 0.8 * wide[4]


@pytest.mark.parametrize("optics", [OIL, {"na": 0.3, "wavelength": 650, "index": 1}])
def test_automatic_extent_holds_the_light(optics):
    pixel = optics["wavelength"] / optics["na"] / 3000
    plane = psf.widefield(**optics, voxel=pixel)
    assert plane.max() == pytest.approx(psf.widefield(**optics, voxel=pixel, shape=(201, 201)).max(), rel=0.03)
    volume = psf.widefield(**optics, voxel=(3 * pixel, pixel, pixel))
    planes = volume.sum((1, 2))
    assert planes.min() > 0.7 * planes.max() and volume[0].max() < 0.02 * volume.max()
    assert volume.sum() == pytest.approx(1) and all(np.array_equal(volume, np.flip(volume, a)) for a in range(3))


def test_spec_overrides_the_file():
    stated = {"X": 0.1, "Y": 0.12, "Z": 1.0, "na": 0.5, "excitation": 488, "index": 1.515}
    own = "na=1.4, wavelength=520, dz=0.3, shape=5x7x9"
    same = {**OIL, "voxel": (0.3, 0.12, 0.1), "shape": (5, 7, 9)}
    assert np.array_equal(psf.parse(f"widefield:{own}", 3, stated), psf.widefield(**same))
    confocal = psf.confocal(**same, excitation=488, pinhole=1)
    assert np.array_equal(psf.parse(f"confocal:{own},pinhole=1", 3, stated), confocal)
    assert np.array_equal(psf.parse(f"{SPEC},dxy=0.2", 2, stated), psf.widefield(**OIL, voxel=0.2))


def test_spec_in_a_task():
    y, options = photograph(16), {"prior": "tv", "weight": 0.01, "max_iter": 3}
    wanted = recon.deblur(y, psf.widefield(**OIL, voxel=0.2), **options).image
    np.testing.assert_allclose(recon.deblur(y, f"{SPEC},dxy=0.2", **options).image, wanted, atol=1e-9)


@pytest.mark.parametrize(
    ("spec", "ndim", "keys"),
    [
        (SPEC, 2, ("dxy",)),
        (f"{SPEC},dxy=0.1", 3, ("dz",)),
        ("widefield:na=1,dxy=0.1,dz=0.2", 3, ("wavelength", "index")),
        ("confocal:", 2, ("na", "wavelength", "excitation", "pinhole", "dxy")),
    ],
)
def test_missing_values_are_named(spec, ndim, keys):
    with pytest.raises(MissingOptics, match=".*".join(f"{key}=" for key in keys)) as caught:
        psf.parse(spec, ndim)
    assert caught.value.keys == keys


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("widefield:wavelength=0.52", "nanometres"),
        ("widefield:na=nan", "numerical aperture"),
        ("widefield:dxy=1e-7", "micrometres"),
        ("confocal:pinhole=50", "Airy units"),
        ("widefield:1.4,520", "KEY=VALUE"),
        ("widefield:pinhole=1", "KEY=VALUE"),
        ("widefield:na=1,na=1", "twice"),
        ("widefield:wavelength=520nm", "without a unit"),
        (f"{SPEC},dxy=65,dz=0.3", "micrometres"),
        (f"{SPEC},dxy=0.1,dz=300", "micrometres"),
        (f"{SPEC},dxy=0.1,dz=0.3,shape=4x5x5", "odd"),
        (f"{SPEC},dxy=0.1,dz=0.3,sample_index=1.33,depth=300", "smaller shape"),
        (f"{SPEC},dxy=4,dz=20,shape=301x301x301", "smaller shape"),
        ("widefield:na=1.4,wavelength=520,index=1.33,dxy=0.1,dz=0.3", "less than the index"),
        ("confocal:na=1,wavelength=488,excitation=520,pinhole=1,index=1.33,dxy=0.1,dz=0.3", "swapped"),
    ],
)
def test_bad_optics(spec, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        psf.parse(spec, 3)
    assert not isinstance(caught.value, MissingOptics)
