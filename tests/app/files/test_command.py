import dataclasses
import os
import subprocess
import sys

import imagecodecs
import numpy as np
import PIL.Image
import pytest
import scipy.signal
import tifffile

import recon
from recon.app.files import restore
from tests.app.files.scenes import ROOT, as_integers, noisy, photograph, rms, run, volume
from tests.io.samples import PROFILE, noise, png_bytes


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PIL.Image.fromarray(as_integers(noisy(photograph()))).save("in.png")


@pytest.fixture
def no_solve(monkeypatch):
    monkeypatch.setattr(recon, "denoise", lambda *_, **__: pytest.fail("a solve was started"), raising=False)


@pytest.mark.parametrize("words", [["--help"], ["deblur", "--help"]])
def test_help_imports_nothing_heavy(words):
    command = [sys.executable, "-X", "importtime", "-m", "recon", *words]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    assert "deblur" in done.stdout
    assert not {"torch", "numpy"} & {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


def test_denoise_with_no_flags():
    assert run("denoise", "in.png", "-o", "new/out.png") == 0
    assert rms(imagecodecs.imread("new/out.png") / 255, photograph()) < 0.025


def test_deblur_with_a_text_psf():
    psf = np.array([[0, 0, 0, 0, 1], [0, 0, 0, 2, 0], [1, 2, 3, 0, 0]]) / 9
    np.savetxt("psf.csv", psf, delimiter=";")
    blurred, truth = noisy(scipy.signal.convolve2d(photograph(), psf, "valid"), 0.005), photograph()[1:-1, 2:-2]
    tifffile.imwrite("in.tif", as_integers(blurred, np.uint16))
    assert run("deblur", "in.tif", "--psf", "psf.csv", "-o", "out.tif", "--prior", "tv") == 0
    assert rms(tifffile.imread("out.tif") / 65535, truth) < rms(blurred, truth) / 2


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--prior tv --weight 0.01 --bounds -inf 0.5", {"prior": "tv", "weight": 0.01, "bounds": (None, 0.5)}),
        ("--prior huber --sigma 0.02 --strength 2", {"prior": "huber", "sigma": 0.02, "strength": 2}),
        ("--prior tv --boundary periodic --tol 0.01", {"prior": "tv", "boundary": "periodic", "tol": 0.01}),
        ("--prior tv --spacing 0.6 0.3 --device cpu", {"prior": "tv", "spacing": (2, 1)}),
        ("--prior tv+wavelet --weight 0.01,0.002", {"prior": "tv+wavelet", "weight": (0.01, 0.002)}),
        (
            "--prior tv --noise poisson --gain 0.01 --background 0.05 --max-iter 20",
            {"prior": "tv", "noise": "poisson", "gain": 0.01, "background": 0.05, "max_iter": 20},
        ),
    ],
)
def test_flags_reach_the_task(flags, options):
    y = np.abs(noisy(photograph(32, 32)))
    np.save("in.npy", y)
    assert run("deblur", "in.npy", "--psf", "gaussian:0.8", "-o", "out.npy", *flags.split()) == 0
    np.testing.assert_allclose(np.load("out.npy"), recon.deblur(y, "gaussian:0.8", **options).image, atol=1e-6)


@pytest.mark.parametrize("tiles", [[], ["--tile", 8]])
@pytest.mark.parametrize(("dtype", "shape"), [("uint16", (9, 20, 4)), ("int16", (9, 20)), ("float32", (1, 1))])
def test_weight_zero_changes_nothing(dtype, shape, tiles):
    data = noise(shape, dtype)
    data.flat[0] = -32768 if dtype == "int16" else 0
    tifffile.imwrite("in.tif", data, iccprofile=PROFILE)
    assert run("denoise", "in.tif", "-o", "out.tif", "--weight", 0, *tiles) == 0
    with tifffile.TiffFile("out.tif") as file:
        assert (file.pages[0].dtype, file.pages[0].iccprofile) == (dtype, PROFILE)
        assert np.array_equal(file.asarray(), data)


@pytest.mark.parametrize(("flags", "scale"), [([], 1), (["--float"], 255)])
def test_alpha_is_carried_not_restored(flags, scale):
    data = noise((20, 20, 4))
    PIL.Image.fromarray(data).save("alpha.png")
    assert run("denoise", "alpha.png", "-o", "out.tif", "--prior", "tv", "--weight", 0.2, *flags) == 0
    out = tifffile.imread("out.tif") * scale
    np.testing.assert_allclose(out[..., 3], data[..., 3], atol=1e-4)
    assert out[..., :3].std() < data[..., :3].std() / 2


def test_channels_and_frames_are_apart_and_slices_together():
    data = noisy(np.broadcast_to(volume((6, 12, 14))[None, :, None], (2, 6, 3, 12, 14)))
    metadata = {"axes": "TZCYX", "spacing": 0.75, "unit": "um"}
    tifffile.imwrite("in.tif", data, imagej=True, resolution=(4, 4), metadata=metadata)
    assert run("denoise", "in.tif", "-o", "out.tif", "--prior", "tv") == 0
    expected = recon.denoise(data[1, :, 2], axes="ZYX", spacing=(3, 1, 1), prior="tv").image
    np.testing.assert_allclose(tifffile.imread("out.tif")[1, :, 2], expected, atol=1e-6)


def test_clipping_and_an_early_stop_are_said(capsys):
    PIL.Image.fromarray(as_integers(volume()[8] > 0.5)).save("edges.png")
    short = "--prior", "frame", "--max-iter", 3
    assert run("deblur", "edges.png", "--psf", "gaussian:1", "-o", "out.png", "--weight", 1e-4, *short) == 0
    notices = capsys.readouterr().err
    assert "clipped" in notices and "--max-iter" in notices


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("denoise absent.png -o out.png", "absent.png: no such file"),
        ("denoise nan.npy -o out.npy", "NaN"),
        ("denoise nan.npy -o out.npy --tile 8", "NaN"),
        ("denoise empty.png -o out.png", "empty"),
        ("denoise huge.png -o out.png", "--max-pixels"),
        ("denoise in.png -o out.png --max-pixels 100", "limit of 100"),
        ("denoise in.png -o out.png --weight -1e-3", "negative"),
        ("denoise in.png -o out.png --prior best", "best"),
        ("denoise in.png -o out.png --spacing 1 2 3", "--spacing"),
        ("denoise in.png -o out.png --sigma 25", "write 0.09804"),
        ("denoise in.png -o out.png --float", "cannot hold floats"),
        ("denoise in.png -o out.gif", "out.gif"),
        ("denoise in.png -o out.png --tile 0 --memory 1K", "leave out --tile 0"),
        ("denoise in.png -o out.png --tile 64 --memory 1K", "lower --tile"),
        ("denoise in.png -o out.png --workers 2 --scheduler 127.0.0.1:1", "not both"),
        ("deblur in.png -o out.png --psf zero.txt", "sums to zero"),
        ("deblur in.png -o out.png --psf cube.npy", "3 axes"),
        ("deblur in.png -o out.png --psf absent.txt", "no such file"),
        ("deblur in.png -o out.png --psf gauss:1", "unknown PSF"),
        ("deblur in.png -o out.png", "--psf"),
        ("sharpen in.png", "sharpen"),
    ],
)
def test_bad_input_is_one_line(tmp_path, capsys, words, cause):
    np.save("nan.npy", np.full((16, 16), np.nan))
    np.save("cube.npy", np.ones((3, 3, 3)))
    (tmp_path / "empty.png").touch()
    (tmp_path / "zero.txt").write_text("1 -1")
    (tmp_path / "huge.png").write_bytes(png_bytes(noise((1, 1, 1)), 8, 0, size=(10**6, 10**6)))
    before = set(os.listdir())
    with pytest.raises(SystemExit) as stop:
        sys.exit(run(*words.split()))
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code != 0 and cause in line
    assert set(os.listdir()) == before


@pytest.mark.parametrize("output", ["in.png", "./sub/../in.png", "link.png", "hard.png", ".", "psf.png"])
def test_an_input_is_never_replaced(tmp_path, capsys, output):
    os.mkdir("sub")
    os.symlink("in.png", "link.png")
    os.link("in.png", "hard.png")
    PIL.Image.fromarray(noise((3, 3))).save("psf.png")
    assert run("deblur", "in.png", "--psf", "psf.png", "-o", output, "--overwrite") == 1
    assert "never replaced" in capsys.readouterr().err


def test_an_output_is_replaced_only_on_request(tmp_path):
    (tmp_path / "out.png").write_text("mine")
    assert run("denoise", "in.png", "-o", "out.png", "--weight", 0) == 1
    assert (tmp_path / "out.png").read_text() == "mine"
    assert run("denoise", "in.png", "-o", "out.png", "--weight", 0, "--overwrite") == 0
    assert np.array_equal(imagecodecs.imread("out.png"), imagecodecs.imread("in.png"))


@pytest.mark.parametrize("output", ["file/out.png", "x" * 300 + ".png", "folder.png"], ids=["file", "long", "format"])
def test_an_unwritable_output_is_found_before_the_solve(tmp_path, no_solve, capsys, output):
    (tmp_path / "file").touch()
    np.save("stack.npy", volume((5, 8, 8)))
    assert run("denoise", "stack.npy" if output == "folder.png" else "in.png", "-o", output) == 1
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_a_file_too_large_to_decode_is_refused_at_once(monkeypatch, no_solve, capsys):
    monkeypatch.setattr(restore, "memory", lambda: (1000, 1000))
    assert run("denoise", "in.png", "-o", "out.png") == 1
    assert "tiled TIFF or Zarr" in capsys.readouterr().err


@pytest.mark.parametrize("tiles", [[], ["--tile", 32]])
def test_an_interrupted_solve_is_not_written(monkeypatch, tiles):
    denoise = recon.denoise
    monkeypatch.setattr(recon, "denoise", lambda *a, **k: dataclasses.replace(denoise(*a, **k), status="interrupted"))
    assert run("denoise", "in.png", "-o", "out.png", "--prior", "tv", *tiles) == 130
    assert not os.path.exists("out.png")


def test_a_terminal_gets_a_progress_bar(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    os.rename("in.png", "[red].png")
    assert run("denoise", "[red].png", "-o", "out.png", "--prior", "tv") == 0
    shown = capsys.readouterr().err
    assert "[red].png" in shown and "%" in shown
