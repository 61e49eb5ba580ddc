"""Masks and holes as people paint them, and the extra files of a job that was killed."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from recon.app.files import restore
from recon.io.read import read_holes, read_mask
from tests.app.files.scenes import noisy, photograph, run

PICTURE = np.uint8(255 * photograph(48, 64))
DAMAGE = np.zeros((48, 64), bool)
DAMAGE[10:14, 5:50] = DAMAGE[20:45, 30:33] = True
QUICK = "--prior", "tv", "--noise", "gaussian"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(PICTURE).save("in.png")


def save(name, grey, opaque=None, **options):
    Image.fromarray(np.uint8(grey if opaque is None else np.stack([grey, 255 * opaque], -1))).save(name, **options)
    return Path(name)


@pytest.mark.parametrize("marks", [(255 * ~DAMAGE,), (PICTURE, ~DAMAGE)], ids=["black on white", "erased"])
def test_holes_that_cover_the_picture_are_a_mask(marks, capsys):
    save("marks.png", *marks)
    assert run("inpaint", "in.png", "--holes", "marks.png", "-o", "a.png", *QUICK) == 0
    assert "--mask" in capsys.readouterr().err
    assert np.array_equal(read_mask("marks.png"), ~DAMAGE)


def test_one_transparent_pixel_changes_nothing_else():
    opaque = np.ones_like(DAMAGE)
    opaque[0, 0] = False
    assert np.array_equal(read_holes(save("a.png", 255 * DAMAGE, opaque)), DAMAGE)
    assert np.array_equal(read_mask(save("b.png", 255 * ~DAMAGE, opaque)), ~DAMAGE & opaque)
    assert np.array_equal(read_holes(save("layer.png", 0 * DAMAGE, DAMAGE)), DAMAGE)


def test_only_a_lossy_webp_is_thresholded():
    assert np.array_equal(read_holes(save("a.webp", 255 * DAMAGE, quality=75)), DAMAGE)
    assert np.array_equal(read_holes(save("b.webp", 9 * DAMAGE, lossless=True)), DAMAGE)


def test_a_kill_does_not_lose_the_psf(monkeypatch, capsys):
    np.save("in.npy", noisy(ndimage.uniform_filter1d(photograph(64, 64), 7), 0.003))
    words = "deblur", "in.npy", "--psf", "auto", "--psf-size", 9, "--save-psf", "psf.tif", "-o", "out.npy", *QUICK

    def kill(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(restore, "write_source", kill)
        assert run(*words) == 130 and Path("psf.tif").exists()
    assert run(*words) == 0
    Path("out.npy").unlink()
    Path("psf.tif").write_text("another")
    assert run(*words) == 1 and "already exists" in capsys.readouterr().err and not Path("out.npy").exists()


def test_the_report_of_a_resumed_folder_has_the_earlier_files():
    Path("in").mkdir()
    save("in/a.png", PICTURE)
    assert run("denoise", "in", "-o", "out", *QUICK) == 0
    save("in/b.png", PICTURE)
    assert run("denoise", "in", "-o", "out", "--report", "r.html", *QUICK) == 0
    page = Path("r.html").read_text()
    assert page.index("a.png") < page.index("by an earlier command") < page.index("b.png")
    assert page.count("times the light") == 2
