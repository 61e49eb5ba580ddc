"""The flags for real captures, and a PSF that is fitted to each file."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import recon
from tests.app.files.scenes import run
from tests.noise.scenes import cells, counted, gain
from tests.tasks.pictures import noisy, photograph, rms

TRUTH = photograph(96)
SOFT = noisy(ndimage.gaussian_filter(TRUTH, 1.5), 0.005).astype(np.float32)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(name, pixels, axes="YX", size=None, **metadata):
    sizes = {} if size is None else {f"PhysicalSize{axis}": size for axis in axes if axis != "C"}
    tifffile.imwrite(name, np.float32(pixels), ome=True, metadata={"axes": axes, **sizes, **metadata})


def deblurred(*flags):
    assert run("deblur", "in.tif", "-o", "out.tif", "--overwrite", *flags) == 0
    return tifffile.imread("out.tif")


def test_a_bead_is_prepared_only_on_request(capsys):
    save("in.tif", SOFT)
    save("bead.tif", counted(3e4 * np.pad(recon.psf.gaussian(1.5), ((9, 12), (13, 8))), 1, 100, 2))
    assert gain(deblurred("--psf", "bead.tif", "--prepare-psf"), SOFT, TRUTH) > 2
    assert "--prepare-psf" not in capsys.readouterr().err
    deblurred("--psf", "bead.tif", "--max-iter", 2)
    assert "--prepare-psf" in capsys.readouterr().err


def test_a_psf_with_another_pixel_size_is_resampled(capsys):
    save("in.tif", SOFT, size=0.1)
    save("psf.tif", recon.psf.gaussian(3), size=0.05)
    assert rms(deblurred("--psf", "psf.tif"), recon.deblur(SOFT, "gaussian:1.5").image) < 3e-3
    assert "resampled" in capsys.readouterr().err


@pytest.mark.parametrize("tiles", [(), ("--tile", 48, "--tol", 3e-4)])
def test_each_channel_takes_its_own_psf(tiles):
    psfs = np.stack([np.pad(recon.psf.gaussian(1), 2), recon.psf.gaussian(1.5)])
    y = np.float32([noisy(ndimage.convolve(TRUTH, psf), 0.005) for psf in psfs])
    save("in.tif", y, "CYX")
    save("psf.tif", psfs, "CYX")
    for found, channel, psf in zip(deblurred("--psf", "psf.tif", *tiles), y, psfs, strict=True):
        assert rms(found, recon.deblur(channel, psf, tol=3e-4 if tiles else None).image) < 1e-3


def test_optics_come_from_the_file(capsys):
    y = np.float32([SOFT, SOFT])
    save("in.tif", y, "CYX", size=0.06, Channel={"EmissionWavelength": [460, 600]})
    assert run("deblur", "in.tif", "-o", "out.tif", "--psf", "widefield:") == 1
    assert "na=" in capsys.readouterr().err
    xml = tifffile.tiffcomment("in.tif")
    lens = '<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.2"/></Instrument><Image '
    tifffile.tiffcomment("in.tif", xml.replace("<Image ", lens, 1).encode())
    for found, wavelength in zip(deblurred("--psf", "widefield:"), (460, 600), strict=True):
        psf = recon.psf.widefield(na=1.2, wavelength=wavelength, voxel=(0.06, 0.06))
        assert rms(found, recon.deblur(SOFT, psf).image) < 1e-5


@pytest.mark.parametrize("tiles", [(), ("--tile", 64), ("--tile", 64, "--memory", "8M")])
def test_the_command_counts_what_it_sets_aside(tiles, capsys):
    truth = 0.1 + 1.1 * cells((256, 256))
    y = noisy(ndimage.gaussian_filter(truth, 1.2), 0.005).clip(0, 1)
    hot = np.nonzero(ndimage.maximum_filter(y, 15) < 0.2)
    y[hot[0][1000::5000], hot[1][1000::5000]] = 0.9
    y[:10, :20] = 0
    save("in.tif", y)
    found = deblurred("--psf", "gaussian:1.2", "--mask", "zero", *tiles)
    assert f"set aside 200 masked, {(y == 0.9).sum()} hot, " in (printed := capsys.readouterr().out)
    assert (y == 1).sum() <= int(printed.split(" hot, ")[1].split()[0]) <= (y > 0.98).sum()
    assert gain(found.clip(0, 1)[10:], y[10:], truth.clip(0, 1)[10:]) > 4


def test_denoising_takes_a_mask_and_nan_points_to_it(capsys):
    save("in.tif", np.where(np.eye(96), np.nan, noisy(TRUTH, 0.05)))
    assert run("denoise", "in.tif", "-o", "out.tif") == 1
    assert "--mask nan" in capsys.readouterr().err
    assert run("denoise", "in.tif", "-o", "out.tif", "--mask", "nan") == 0
    assert rms(tifffile.imread("out.tif"), TRUTH) < 0.035
