"""``recon inpaint`` and ``recon super-resolve``, and the noise that the commands report."""

import os
import sys

import numpy as np
import PIL.Image
import PIL.TiffImagePlugin
import pytest
import tifffile
import zarr

import recon
from recon.io import read_image
from tests.app.files.scenes import as_integers, noisy, photograph, rms, run, volume

Y = noisy(photograph(), 0.02)
MASK = np.random.default_rng(1).random(Y.shape) < 0.6
TV = "--prior", "tv"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", Y)
    PIL.Image.fromarray(MASK).save("mask.png")


@pytest.mark.parametrize(("mask", "gap"), [("mask.png", np.nan), ("mask.png", 7), ("nan", np.nan), ("zero", 0)])
def test_inpaint_takes_a_file_or_the_value_of_missing_pixels(mask, gap):
    np.save("in.npy", np.where(MASK, Y, gap).astype(np.float32))
    assert run("inpaint", "in.npy", "--mask", mask, "-o", "out.npy", *TV) == 0
    np.testing.assert_allclose(np.load("out.npy"), recon.inpaint(Y, MASK, prior="tv").image, atol=1e-6)


def test_one_mask_serves_a_folder_of_colour_pictures_and_stacks():
    os.mkdir("in")
    colour = as_integers(np.stack([Y, Y / 2, 1 - Y], -1))
    stack = np.stack([np.stack([Y, Y / 2]), np.stack([1 - Y, Y])])
    PIL.Image.fromarray(colour * MASK[..., None]).save("in/a.png")
    tifffile.imwrite("in/b.tif", stack * MASK, imagej=True, metadata={"axes": "ZCYX"})
    assert run("inpaint", "in", "--mask", "mask.png", "-o", "out", *TV) == 0
    assert rms(read_image("out/a.png").to_float(), recon.inpaint(colour, MASK, prior="tv").image) < 2e-3
    expected = recon.inpaint(stack[:, 1], np.stack([MASK, MASK]), axes="ZYX", prior="tv").image
    np.testing.assert_allclose(tifffile.imread("out/b.tif")[:, 1], expected, atol=1e-6)


@pytest.mark.parametrize("by_region", [False, True])
def test_inpainted_tiles_agree_with_the_whole(by_region, monkeypatch):
    mask = np.tile(MASK, (2, 2))
    mask[40:52, 60:72] = False
    y = noisy(photograph(*mask.shape), 0.02)
    np.save("in.npy", np.where(mask, y, np.nan))
    tifffile.imwrite("mask.tif", mask.astype(np.uint8), tile=(32, 32))
    if by_region:
        monkeypatch.setattr("recon.app.masks._READ_WHOLE", 100)
    assert run("inpaint", "in.npy", "--mask", "mask.tif", "-o", "out.npy", *TV, "--tile", 64, "--tol", 1e-4) == 0
    assert rms(np.load("out.npy"), recon.inpaint(y, mask, prior="tv", tol=1e-4).image) < 1e-3


@pytest.mark.parametrize(
    ("flags", "factor", "psf"),
    [("--tile 40", 2, None), ("--factor 3,2 --psf gaussian:0.7 --tile 40", (3, 2), "gaussian:0.7")],
)
def test_enlarged_tiles_agree_with_the_whole(flags, factor, psf):
    assert run("super-resolve", "in.npy", "-o", "out.npy", *TV, "--tol", 1e-4, *flags.split()) == 0
    assert rms(np.load("out.npy"), recon.super_resolve(Y, factor, psf, prior="tv", tol=1e-4).image) < 1e-3


@pytest.mark.parametrize("words", [("super-resolve",), ("inpaint", "--mask", "zero")])
def test_patches_choose_the_weight_that_the_whole_would(words, monkeypatch, capsys):
    np.save(
        "in.npy",
        noisy(photograph(128, 128), 0.02) * (np.random.default_rng(0).random((128, 128)) < 0.9 + (len(words) == 1)),
    )
    weights = []
    for limit in (1 << 22, 0):
        monkeypatch.setattr("recon.app.tiles.calibrate._WHOLE_PIXELS", limit)
        assert run(*words, "in.npy", "-o", f"{limit}.npy", *TV, "--tile", 64, "--max-iter", 1) == 0
        weights.append(float(capsys.readouterr().out.partition("weight ")[2].partition(",")[0]))
    assert weights[1] == pytest.approx(weights[0], rel=0.15)


@pytest.mark.parametrize("tiles", [[], ["--tile", 8]])
def test_an_enlarged_volume_has_smaller_voxels(tiles):
    y = noisy(volume((4, 12, 14)), 0.02)
    metadata = {"axes": "ZYX", "spacing": 0.75, "unit": "um", "xorigin": 5}
    tifffile.imwrite("in.tif", y, imagej=True, resolution=(4, 4), metadata=metadata)
    assert run("super-resolve", "in.tif", "--factor", "3,1,2", "-o", "out.tif", *TV, *tiles) == 0
    out = read_image("out.tif")
    assert out.pixel_size == pytest.approx({"Z": 0.25, "Y": 0.25, "X": 0.125})
    assert out.native["imagej"]["xorigin"] == 10
    assert rms(out.pixels, recon.super_resolve(y, (3, 1, 2), axes="ZYX", spacing=(6, 2, 2), prior="tv").image) < 1e-3


@pytest.mark.parametrize("tiles", [[], ["--tile", 8]])
def test_an_enlarged_picture_keeps_its_alpha_and_its_printed_size(tiles):
    pixels = as_integers(np.stack([Y[:12, :10]] * 3 + [MASK[:12, :10]], -1))
    exif = PIL.Image.Exif()
    exif[282] = exif[283] = 100
    exif.get_ifd(0x8769).update({40962: 10, 41486: PIL.TiffImagePlugin.IFDRational(6000000, 1459)})
    PIL.Image.fromarray(pixels).save("in.png", dpi=(100, 100), exif=exif)
    assert run("super-resolve", "in.png", "-o", "out.png", *TV, *tiles) == 0
    with PIL.Image.open("out.png") as out:
        assert rms(np.array(out)[..., 3], PIL.Image.fromarray(pixels[..., 3]).resize(out.size, PIL.Image.BICUBIC)) < 15
        assert out.info["dpi"] == pytest.approx((200, 200), abs=0.1)
        assert (out.getexif()[282], out.getexif().get_ifd(0x8769)[40962]) == (200, 20)
        assert out.getexif().get_ifd(0x8769)[41486] == pytest.approx(2 * 6000000 / 1459)  # on the focal plane


def test_an_enlarged_ome_zarr_stays_in_its_place():
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 0.4, 0.4]}]}
    scale = {"axes": [{"name": name} for name in "cyx"], "datasets": [level]}
    zarr.create_group("in.zarr", attributes={"ome": {"multiscales": [scale]}}).create_array("0", data=Y[None, :12, :12])
    assert run("super-resolve", "in.zarr", "-o", "out.zarr", *TV) == 0
    out = zarr.open_group("out.zarr")
    size, place = out.attrs["ome"]["multiscales"][0]["datasets"][0]["coordinateTransformations"]
    assert (out["0"].shape, size["scale"], place["translation"]) == ((1, 24, 24), [1, 0.2, 0.2], [0, -0.1, -0.1])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("inpaint in.npy -o out.npy", "--mask"),
        ("inpaint in.npy -o out.npy --mask absent.png", "absent.png: no such file"),
        ("inpaint in.npy -o out.npy --mask small.npy", "has shape (4, 4), but the image has (64, 80)"),
        ("inpaint in.npy -o out.npy --mask in.npy", "threshold it"),
        ("inpaint gaps.npy -o out.npy --mask mask.png", "calls observed"),
        ("inpaint gaps.npy -o out.npy --mask nan", "no pixel"),
        ("inpaint gaps.npy -o out.npy --mask nan --tile 32", "no pixel"),
        ("inpaint corner.npy -o out.npy --mask zero --tile 8 --halo 2 --prior tv", "raise --tile or --halo"),
        ("inpaint in.npy -o mask.png --mask mask.png --overwrite", "never replaced"),
        ("super-resolve in.npy -o out.npy --factor 1.5", "whole number"),
        ("super-resolve in.npy -o out.npy --factor 0", "must be positive"),
        ("super-resolve in.npy -o out.npy --factor 2,2,2", "or 2 of them"),
        ("super-resolve in.npy -o out.npy --factor 100000", "at most 32"),
        ("denoise in.npy -o out.npy --factor 2", "unrecognized"),
        ("denoise in.npy -o out.npy --noise gausian", "did you mean 'gaussian'"),
    ],
)
def test_bad_input_is_one_line(words, cause, capsys):
    np.save("small.npy", np.ones((4, 4)))
    np.save("gaps.npy", Y * np.nan)
    np.save("corner.npy", np.pad(Y[:8, :8], (0, 24)))
    with pytest.raises(SystemExit) as stop:
        sys.exit(run(*words.split()))
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code != 0 and cause in line
    assert not os.path.exists("out.npy")


@pytest.mark.parametrize("noise", [None, "auto", "poisson"])
def test_the_noise_model_is_printed(noise, capsys):
    assert run("denoise", "in.npy", "-o", "out.npy", *TV, *(["--noise", noise] if noise else [])) == 0
    assert f", {recon.denoise(Y, prior='tv', noise=noise or 'auto').noise}, " in capsys.readouterr().out
