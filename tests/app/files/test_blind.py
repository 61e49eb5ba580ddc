"""``--psf auto`` in files, tiles and experiments."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import recon
from recon.app.run.config.schema import MetricsConfig
from recon.app.run.methods.metrics import score
from recon.app.tiles import run as tiles
from recon.estimate.blind import estimate
from recon.io import read_psf
from tests.app.files.scenes import rms, run
from tests.app.run import helpers
from tests.tasks.test_blind import likeness, scene, small


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("in.tif", small())
    return "in.tif"


def test_the_saved_psf_gives_the_same_picture(source, capsys):
    assert run("deblur", source, "--psf", "auto", "--save-psf", "psf.txt", "-o", "blind.tif") == 0
    assert "an estimated PSF of" in "".join(capsys.readouterr())
    assert likeness(read_psf("psf.txt"), recon.psf.motion(7, 30)) > 0.85
    assert run("deblur", source, "--psf", "psf.txt", "-o", "known.tif") == 0
    assert rms(tifffile.imread("blind.tif"), tifffile.imread("known.tif")) < 1e-4


def test_tiles_share_one_estimate_for_each_channel_even_after_a_stop(source, monkeypatch):
    tifffile.imwrite("two.tif", np.stack([small(), small().T]), imagej=True, metadata={"axes": "CYX"})
    calls, solved = [], []
    monkeypatch.setattr(estimate, "_best", lambda *_: recon.psf.motion(9, calls.append(0) or 90 * len(calls) - 60))
    monkeypatch.setattr(estimate.acceptance, "has_edges", lambda *_: True)
    restore_tile = tiles.restore_tile

    def fail_once(*arguments):
        solved.append(0)
        if len(solved) == 3:
            raise OSError("the disk is full")
        restore_tile(*arguments)

    monkeypatch.setattr(tiles, "restore_tile", fail_once)
    words = "deblur", "two.tif", "--prior", "tv", "--tile", 32
    blind = *words, "--psf", "auto", "--psf-size", 21, "--save-psf", "psf.tif", "-o", "blind.tif"
    assert run(*blind) == 1
    assert run(*blind) == 0
    assert len(calls) == 2
    assert run(*words, "--psf", "psf.tif", "-o", "known.tif") == 0
    assert rms(tifffile.imread("blind.tif"), tifffile.imread("known.tif")) < 1e-3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--psf disk:2 --save-psf k.tif", "needs --psf auto"),
        ("--psf disk:2 --psf-size 9", "needs --psf auto"),
        ("--psf auto --save-psf in.tif --overwrite", "inputs are never replaced"),
        ("--psf auto --save-psf out.tif", "both name"),
        ("--psf auto --save-psf k.jpg", "writes .tif"),
        ("--psf auto --save-psf stack.tif", "already exists"),
    ],
)
def test_bad_flags_write_nothing(source, tmp_path, capsys, words, message):
    (tmp_path / "stack.tif").touch()
    assert run("deblur", source, *words.split(), "-o", "out.tif") != 0
    assert message in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.tif", "stack.tif"]


def test_a_volume_is_pointed_to_the_optics(source, capsys):
    tifffile.imwrite("stack.tif", np.stack([small()] * 5), imagej=True, metadata={"axes": "ZYX"})
    assert run("deblur", "stack.tif", "--psf", "auto", "-o", "out.tif") == 1
    assert "widefield" in capsys.readouterr().err


def test_the_experiment_withholds_the_psf(tmp_path, monkeypatch):
    (tmp_path / "clean").mkdir()
    tifffile.imwrite(tmp_path / "clean" / "a.tif", scene(80).astype(np.float32))
    found, original = [], estimate.coarse_to_fine
    monkeypatch.setattr(estimate, "coarse_to_fine", lambda *given: found.append(original(*given)) or found[-1])
    words = "experiment=blind", "data=folder", f"data.path={tmp_path / 'clean'}", "task.psf='motion:9,30'"
    (row,) = helpers.run(tmp_path / "run", *words, *helpers.QUICK)
    assert found and float(row["psnr"]) > float(row["input_psnr"]) + 2


def test_a_score_can_allow_for_a_shift():
    truth = ndimage.gaussian_filter(scene(64), 2)
    moved = ndimage.shift(truth, (2.25, -3.5), mode="nearest")
    assert score(truth, moved, "YX", MetricsConfig(border=8, shift=4))[0] > 50
    assert score(truth, moved, "YX", MetricsConfig(border=8, shift=2))[0] < 40
