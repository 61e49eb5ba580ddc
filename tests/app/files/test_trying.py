"""Crops, reports, painted holes and transparent pixels, and outputs that cannot be made."""

import base64
import errno
import io
import re
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import tifffile
from scipy import ndimage

import recon
from recon.app.tiles import run as tiles
from recon.io.atomic import claimed
from tests.app.files.scenes import as_integers, noisy, photograph, rms, run, volume

TRUTH, PSF = photograph(96, 112), recon.psf.gaussian(1.5)
Y, BLURRED = noisy(TRUTH), noisy(ndimage.convolve(TRUTH, PSF), 0.004)
TV, TILES = ("--prior", "tv"), [(), ("--tile", 40)]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", Y)


def load(name):
    with PIL.Image.open(name) as picture:
        return np.array(picture)


@pytest.mark.parametrize("words", [("denoise",), ("deblur", "--psf", "gaussian:1"), ("super-resolve", *TV)])
def test_a_crop_is_that_part_of_the_whole_result(words, capsys):
    assert (
        run(*words, "in.npy", "-o", "whole.npy") == run(*words, "in.npy", "--crop", "50:60,:12", "-o", "part.npy") == 0
    )
    zoom = len(np.load("whole.npy")) // len(Y)
    assert rms(np.load("part.npy"), np.load("whole.npy")[50 * zoom : 60 * zoom, : 12 * zoom]) < 4e-3
    assert len(set(re.findall(r"sigma [\d.]+", capsys.readouterr().out))) == 1


def test_a_volume_is_cropped_and_a_crop_outside_is_refused(capsys):
    np.save("stack.npy", stack := noisy(volume((12, 20, 24))))
    assert run("denoise", "stack.npy", "--crop", "2:5,4:,:9", "-o", "a.npy", *TV) == 0
    assert rms(np.load("a.npy"), stack[2:5, 4:, :9]) < 0.06
    assert run("denoise", "in.npy", "--crop", "0:10,100:113", "-o", "b.npy") == 1
    assert "X from 100 to 113, but the image has 112" in capsys.readouterr().err


@pytest.mark.parametrize("flags", [*TILES, ("--crop", "10:70,20:90")])
def test_a_report_shows_what_was_done(flags):
    y = BLURRED.copy()
    y[30, 40] += 0.4
    np.save("<b>.npy", y)
    words = "deblur", "<b>.npy", "--psf", "gaussian:1.5", "-o", "out.npy", "--report", "r.html", "--max-iter", 3
    assert run(*words, *flags, "--prior", "frame") == 0
    page, y = Path("r.html").read_text(), y[10:70, 20:90] if "--crop" in flags else y
    assert "&lt;b&gt;.npy" in page and "1 hot" in page and "stopped short" in page and "inf;" not in page
    assert f"{np.load('out.npy').mean(dtype=float) / y.mean(dtype=float):.4f} times the light" in page
    assert "The PSF" in page and ("Set aside: masked" in page or "--tile" in flags)
    removed = load(io.BytesIO(base64.b64decode(re.search(r'alt="Removed[^>]*base64,([^"]*)', page)[1])))
    assert np.corrcoef(removed.ravel(), (y - np.load("out.npy")).clip(-0.05, 0.05).ravel())[0, 1] > 0.9
    assert run(*words[:5], "other.npy", "--report", "r.html") == 1 and not Path("other.npy").exists()


@pytest.mark.parametrize("flags", TILES)
@pytest.mark.parametrize("kind", ["white", "soft", "layer", "red"])
def test_holes_as_people_paint_them(kind, flags):
    stroke = np.zeros(TRUTH.shape)
    stroke[20:23, 10:70] = 1
    paint = as_integers(ndimage.uniform_filter(stroke, 3) if kind in ("soft", "layer") else stroke)
    colours = {"layer": [0 * paint] * 3 + [paint], "red": [paint, 0 * paint, 0 * paint]}
    PIL.Image.fromarray(np.stack(colours[kind], -1) if kind in colours else paint).save("holes.png")
    PIL.Image.fromarray(damaged := np.maximum(as_integers(TRUTH), paint)).save("in.png")
    assert run("inpaint", "in.png", "--holes", "holes.png", "-o", "out.png", *flags) == 0
    assert np.array_equal(load("out.png")[paint == 0], damaged[paint == 0])
    assert rms(load("out.png")[paint > 0] / 255, TRUTH[paint > 0]) < 0.06


def test_holes_from_a_config():
    PIL.Image.fromarray(as_integers(TRUTH)).save("in.png")
    np.save("holes.npy", np.indices(TRUTH.shape)[0] % 40 == 20)
    assert (
        run("run", "task=inpaint", "task.holes=holes.npy", "data=folder", "data.path=in.png", "hydra.run.dir=run") == 0
    )
    assert float(np.genfromtxt("run/metrics.csv", delimiter=",", names=True, invalid_raise=False)["psnr"].flat[0]) > 33


@pytest.mark.parametrize("flags", TILES)
@pytest.mark.parametrize("kind", ["bars", "alpha"])
def test_what_is_not_picture_neither_rings_nor_changes(kind, flags):
    inside = np.zeros(TRUTH.shape, bool)
    inside[:, 45:100] = True
    inside[:20] &= kind == "bars"
    pixels = as_integers(BLURRED * inside, np.uint16)
    if kind == "bars":
        tifffile.imwrite("in.tif", pixels)
    else:
        tifffile.imwrite("in.tif", np.stack([pixels, as_integers(inside, np.uint16)], -1), extrasamples=[2])
    assert run("deblur", "in.tif", "--psf", "gaussian:1.5", "-o", "out.tif", *flags) == 0
    out = np.atleast_3d(tifffile.imread("out.tif"))[..., 0] / 65535
    assert not out[~inside].any() and rms(out[inside], TRUTH[inside]) < 0.7 * rms(BLURRED[inside], TRUTH[inside])


def test_an_enlarged_cut_out_has_no_dark_fringe():
    alpha = as_integers((14 - np.hypot(*(np.indices((40, 40)) - 20))).clip(0, 1))
    PIL.Image.fromarray(np.stack([as_integers(noisy(np.full((40, 40), 0.7), 0.01)) * (alpha > 0), alpha], -1)).save(
        "a.png"
    )
    assert run("super-resolve", "a.png", "-o", "b.png", "--factor", 3) == 0
    grey, opacity = np.moveaxis(load("b.png"), -1, 0)
    assert grey[opacity > 0].min() > 160 and grey[0, 0] == 0


@pytest.mark.parametrize(("axes", "name"), [("TCYX", "psf.tif"), ("CYX", "psf.npy"), ("TYX", "psf.tif")])
@pytest.mark.parametrize("is_sharp", [False, True])
def test_saved_psfs_can_be_given_back(axes, name, is_sharp, monkeypatch):
    lead, angles = (2,) * (len(axes) - 2), iter(range(0, 180, 40))
    found = (lambda *_: np.ones((1, 1))) if is_sharp else lambda *_: recon.psf.motion(5, next(angles))
    monkeypatch.setattr("recon.tasks.special_calls.blind.estimate_one", found)
    tifffile.imwrite("in.tif", np.broadcast_to(Y[:32, :32], (*lead, 32, 32)), imagej=True, metadata={"axes": axes})
    words = "deblur", "in.tif", *TV, "--sigma", 0.05
    assert run(*words, "--psf", "auto", "--save-psf", name, "-o", "blind.tif") == 0
    assert run(*words, "--psf", name, "-o", "known.tif") == 0
    assert rms(tifffile.imread("blind.tif"), tifffile.imread("known.tif")) < 1e-4


def test_a_spec_may_leave_the_depth_to_the_file():
    tifffile.imwrite("in.ome.tif", noisy(volume((5, 24, 24))), metadata={"axes": "ZYX", "PhysicalSizeZ": 0.3})
    spec = "widefield:na=1.2,wavelength=520,index=1.33,dxy=0.1,shape=3x9x9"
    assert run("deblur", "in.ome.tif", "--psf", spec, "-o", "out.tif", *TV, "--max-iter", 1) == 0


def test_slight_clipping_is_counted_without_a_note(capsys):
    y = as_integers(BLURRED * 1.33)
    PIL.Image.fromarray(y).save("in.png")
    assert run("deblur", "in.png", "--psf", "gaussian:1.5", "-o", "out.png") == 0
    said = capsys.readouterr()
    assert "clipped to the output's range" in said.out and not said.err


def test_a_second_command_leaves_the_first_one_alone(capsys):
    with claimed(Path("out.npy")):
        assert run("denoise", "in.npy", "-o", "out.npy", *TV, "--overwrite") == 1
    assert "another command is making" in capsys.readouterr().err and not Path("out.npy").exists()
    assert run("denoise", "in.npy", "-o", "out.npy", *TV) == 0
    assert sorted(path.name for path in Path().iterdir()) == ["in.npy", "out.npy"]


@pytest.mark.parametrize("suffix", ["npy", "npz"])
def test_a_truncated_tile_is_made_again(suffix, monkeypatch):
    words = "denoise", "in.npy", *TV, "--tile", 64, "-o"
    with monkeypatch.context() as patch:
        patch.setattr(tiles, "_review", lambda *_: int("a failure after the last tile"))
        assert run(*words, "out.npy") == 1
    for size, path in zip((0, 200), sorted(Path().glob(f".recon-tiles-*/*/*.{suffix}")), strict=False):
        path.write_bytes(path.read_bytes()[:size])
    assert run(*words, "out.npy") == run(*words, "fresh.npy") == 0
    assert np.array_equal(np.load("out.npy"), np.load("fresh.npy"))


@pytest.mark.parametrize("error", [OSError("262144 requested and 153464 written"), OSError(errno.ENOSPC, "No space")])
def test_a_full_disk_is_named_and_a_job_with_no_tile_leaves_nothing(error, monkeypatch, capsys):
    def fail(*_):
        raise error

    monkeypatch.setattr(np, "save", fail)
    assert run("denoise", "in.npy", *TV, "--tile", 200, "-o", "out.npy") == 1
    assert "the disk is full" in capsys.readouterr().err and [path.name for path in Path().iterdir()] == ["in.npy"]
