import json
import os
import re

import numpy as np
import pytest
import scipy.ndimage
import tifffile
import zarr

import recon
from tests.app.files.scenes import as_integers, contents, kill_when, noisy, photograph, rms, run, volume


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("ndim", "width", "options"),
    [
        (2, 0, {"prior": "tv"}),
        (2, 0, {"prior": "tv", "strength": 3}),
        (2, 0, {"prior": "tv", "noise": "poisson"}),
        (2, 0, {"prior": "wavelet"}),
        (2, 0, {}),
        (2, 1.6, {}),
        (2, 1.0, {"prior": "tv"}),
        (2, 1.0, {"prior": "tv", "boundary": "periodic"}),
        (2, 1.0, {"prior": "tv", "boundary": "reflect"}),
        (3, 0, {"prior": "tv"}),
        (3, 0.6, {"prior": "tv"}),
    ],
    ids=str,
)
def test_tiles_agree_with_the_whole_image(ndim, width, options):
    clean, tile = (photograph(176, 200), 72) if ndim == 2 else (volume((52, 50, 54)), 27)
    y = noisy(scipy.ndimage.gaussian_filter(clean, width, mode="wrap"), 0.01 if width else 0.04)
    np.save("in.npy", y)
    options = options | {"tol": 1e-4}
    flags = [word for name, value in options.items() for word in (f"--{name}", value)]
    command = ["deblur", "--psf", f"gaussian:{width}"] if width else ["denoise"]
    assert run(*command, "in.npy", "-o", "out.npy", "--tile", tile, *flags) == 0
    options["axes"] = "ZYX"[-ndim:]
    whole = recon.deblur(y, f"gaussian:{width}", **options) if width else recon.denoise(y, **options)
    difference = np.load("out.npy") - whole.image
    assert rms(difference, 0) < 1e-3
    for axis in range(ndim):
        assert rms(np.diff(difference, axis=axis).take(tile - 1, axis), 0) < 1e-3
    assert sorted(os.listdir()) == ["in.npy", "out.npy"]


def test_too_small_a_halo_is_measured_and_said(capsys):
    np.save("in.npy", noisy(photograph(), 0.1))
    assert run("denoise", "in.npy", "-o", "out.npy", "--prior", "tv", "--tile", 32, "--halo", 1) == 0
    assert "raise --halo" in capsys.readouterr().err


def test_tiles_are_automatic_and_a_sample_chooses_their_weight(capsys):
    y = as_integers(noisy(np.tile(photograph(200, 200), (2, 3))), np.uint16)
    tifffile.imwrite("in.tif", y, compression="lzw", rowsperstrip=7)
    assert run("denoise", "in.tif", "-o", "out.tif", "--prior", "tv", "--memory", "20M", "--tol", 2e-4) == 0
    assert "tiles with a halo" in capsys.readouterr().out
    assert rms(tifffile.imread("out.tif") / 65535, recon.denoise(y, prior="tv", tol=2e-4).image) < 1e-3


def test_a_long_series_is_streamed_without_halos(capsys):
    y = noisy(np.broadcast_to(photograph(32, 32), (80, 32, 32)))
    tifffile.imwrite("in.tif", y, imagej=True, metadata={"axes": "TYX"})
    assert run("denoise", "in.tif", "-o", "out.tif", "--prior", "tv", "--memory", "600K") == 0
    assert capsys.readouterr().out.endswith("80 tiles\n")
    np.testing.assert_allclose(tifffile.imread("out.tif")[7], recon.denoise(y[7], prior="tv").image, atol=1e-6)


def test_each_channel_of_an_ome_zarr_has_its_own_noise_level():
    y = np.stack([noisy(photograph(), 0.02), 100 * noisy(photograph(), 0.08)])
    scale = {"axes": [{"name": name} for name in "cyx"], "datasets": [{"path": "0"}]}
    zarr.create_group("in.zarr", attributes={"ome": {"multiscales": [scale]}}).create_array("0", data=y)
    assert run("denoise", "in.zarr", "-o", "out.zarr", "--prior", "tv", "--tile", 40, "--tol", 1e-4) == 0
    for channel, restored in zip(y, zarr.open_group("out.zarr")["0"][:], strict=True):
        assert rms(restored, recon.denoise(channel, prior="tv", tol=1e-4).image) < 1e-3 * np.ptp(channel)


def test_a_killed_job_resumes(tmp_path, capsys):
    tifffile.imwrite("in.tif", as_integers(noisy(photograph(192, 192)), np.uint16), tile=(64, 64))
    words = ["denoise", tmp_path / "in.tif", "--prior", "tv", "--tile", 32, "-o"]
    assert run(*words, "calm/out.tif") == 0
    out = tmp_path / "killed"
    kill_when(lambda: any(out.glob("*/*/1_0.npy")), *words, out / "out.tif")
    finished = len(list(out.glob("*/*/[0-9]*.npy")))
    assert not (out / "out.tif").exists()

    assert run(*words, out / "out.tif", "--weight", 0.3) == 1
    assert "other flags" in capsys.readouterr().err
    (state,) = out.glob("*/state.json")
    saved = state.read_text()
    state.write_text(json.dumps(json.loads(saved) | {"version": 99}))
    assert run(*words, out / "out.tif") == 1
    assert "version 99" in capsys.readouterr().err
    state.write_text(saved)

    assert run(*words, out / "out.tif") == 0
    assert f"{finished} tiles resumed" in capsys.readouterr().out
    assert contents(out) == contents(tmp_path / "calm")


def test_tiles_of_an_input_that_has_changed_are_never_used(monkeypatch):
    def fail(*_):
        raise OSError("disk full")

    words = ["denoise", "in.npy", "-o", "out.npy", "--weight", 0, "--tile", 32]
    np.save("in.npy", noisy(photograph()))
    with monkeypatch.context() as broken:
        broken.setattr("recon.app.files.restore.write_source", fail)
        assert run(*words) == 1
    np.save("in.npy", noisy(photograph(), seed=1))
    assert run(*words) == 1
    assert run(*words, "--overwrite") == 0
    assert np.array_equal(np.load("out.npy"), np.load("in.npy"))
    assert sorted(os.listdir()) == ["in.npy", "out.npy"]


@pytest.mark.parametrize("slices", [2, 3])
def test_the_patches_of_a_thin_volume_get_the_weight_of_a_volume(slices, monkeypatch, capsys):
    np.save("in.npy", y := noisy(np.stack([photograph(128, 128)] * slices), 0.04))
    monkeypatch.setattr("recon.app.tiles.calibrate._WHOLE_PIXELS", 0)
    assert (
        run("denoise", "in.npy", "-o", "out.npy", "--axes", "ZYX", "--prior", "tv", "--tile", 64, "--max-iter", 1) == 0
    )
    weight = float(re.search(r"weight ([\d.]+)", capsys.readouterr().out)[1])
    assert weight == pytest.approx(recon.denoise(y, axes="ZYX", prior="tv", max_iter=1).weight, rel=0.08)
