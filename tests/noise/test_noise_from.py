"""``--noise-from`` lets the user say where the noise shows, and a note says when that is needed."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from skimage import data

import recon
from tests.app.files.scenes import run
from tests.noise.scenes import gain, grain
from tests.tasks.pictures import noisy, rms

PHOTOGRAPH = data.camera()[60:188, 160:288] / 255


def restored(tmp_path, y, *words, task="denoise"):
    np.save(tmp_path / "in.npy", np.float32(y))
    assert run(task, tmp_path / "in.npy", "-o", tmp_path / "out.npy", "--overwrite", *words) == 0
    return np.load(tmp_path / "out.npy")


def test_a_noisy_inset_gets_a_note_and_its_region_mends_it(tmp_path, capsys):
    truth = ndimage.gaussian_filter(data.camera()[:320, :320] / 255, 1.5)
    y, inset = truth.copy(), np.s_[40:168, 150:278]
    y[inset] = noisy(truth[inset], 0.06)
    restored(tmp_path, y)
    assert "--noise-from" in capsys.readouterr().err
    found = restored(tmp_path, y, "--noise-from", "40:168,150:278")
    assert gain(found[inset], y[inset], truth[inset]) > 9 and "--noise-from" not in capsys.readouterr().err
    assert rms(found, recon.denoise(np.float32(y), noise=recon.denoise(np.float32(y[inset])).noise).image) < 1e-4


@pytest.mark.parametrize("words", [(), ("--tile", 64), ("--crop", "0:128,0:128")])
def test_another_file_gives_the_noise(words, tmp_path):
    """Grass hides this noise."""
    truth = data.grass()[:128, :128] / 255
    np.save(tmp_path / "dark.npy", dark := np.float32(grain((96, 96), 0.6, 0.05, seed=1)))
    found = restored(
        tmp_path, y := truth + grain(truth.shape, 0.6, 0.05), "--noise-from", tmp_path / "dark.npy", *words
    )
    assert rms(found, recon.denoise(np.float32(y), noise=recon.denoise(dark).noise).image) < 1e-3
    assert gain(found, y, truth) > 0


def test_one_model_for_each_channel_serves_every_file(tmp_path, capsys):
    (folder := tmp_path / "in").mkdir()
    for name, levels in ("a", (0.02, 0.1)), ("b", (0.05, 0.05)):
        planes = np.float32([noisy(PHOTOGRAPH, level) for level in levels])
        tifffile.imwrite(folder / f"{name}.tif", planes, imagej=True, metadata={"axes": "CYX"})
    assert run("denoise", folder, "-o", tmp_path / "out", "--noise-from", ":,:") == 0
    removed = (tifffile.imread(folder / "b.tif") - tifffile.imread(tmp_path / "out/b.tif")).std((1, 2))
    assert removed[0] < 0.025 and removed[1] > 0.05


def test_under_a_blur(tmp_path):
    np.save(tmp_path / "dark.npy", np.float32(noisy(np.zeros((64, 64)), 0.01, seed=1)))
    y = noisy(ndimage.gaussian_filter(PHOTOGRAPH, 1.2), 0.01)
    found = restored(tmp_path, y, "--psf", "gaussian:1.2", "--noise-from", tmp_path / "dark.npy", task="deblur")
    assert gain(found, y, PHOTOGRAPH) > gain(recon.deblur(np.float32(y), "gaussian:1.2"), y, PHOTOGRAPH) - 0.3 > 2


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("0:8,0:64",), "at least 16 by 16"),
        (("65:81,64:",), "at least 16 by 16"),
        (("0:500,0:64",), "--noise-from asks for Y from 0 to 500"),
        (("0:32,0:32",), "shows no noise"),
        (("missing.tif",), "no such file"),
        (("64:,64:", "--sigma", 0.1), "both give the noise"),
    ],
)
def test_bad_input(words, cause, tmp_path, capsys):
    y = np.float32(noisy(PHOTOGRAPH, 0.05))
    y[:32, :32] = 0
    np.save(tmp_path / "in.npy", y)
    assert run("denoise", tmp_path / "in.npy", "-o", tmp_path / "out.npy", "--noise-from", *words)
    assert cause in capsys.readouterr().err and not (tmp_path / "out.npy").exists()


def test_a_mosaic_cannot_give_the_noise_of_a_blur(tmp_path, capsys):
    filters = np.tile([[0.5, 1], [1, 0.3]], (64, 64))
    np.save(tmp_path / "in.npy", np.float32(noisy(PHOTOGRAPH * filters, 0.02)))
    words = "-o", tmp_path / "out.npy", "--psf", "gaussian:1", "--noise-from", ":,:"
    assert run("deblur", tmp_path / "in.npy", *words) and "demosaic it" in capsys.readouterr().err
