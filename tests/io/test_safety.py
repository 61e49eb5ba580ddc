import tracemalloc

import numpy as np
import PIL.Image
import pytest
import tifffile

from recon.io import atomic_path, list_images, read, read_image, write_image
from tests.io.samples import noise, png_bytes, write_lying_tiff

STACKS = {
    "plain": {"metadata": None},
    "shaped": {},
    "deflate": {"compression": "zlib", "metadata": None},
    "imagej": {"imagej": True},
    "ome": {"ome": True},
}


@pytest.mark.parametrize("kept", [0.002, 0.3, 0.6, 0.9])
@pytest.mark.parametrize("kind", ["png", "jpg", "bmp", "webp", "tif", "npy", *STACKS])
def test_a_truncated_file_is_an_error(tmp_path, kind, kept):
    path = tmp_path / f"a.{kind}"
    if kind in STACKS:
        tifffile.imwrite(path, noise((5, 100, 100)), **STACKS[kind])
    elif kind == "npy":
        np.save(path, noise((100, 100)))
    else:
        PIL.Image.fromarray(noise((100, 100, 3))).save(path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=path.name):
        read_image(path)


def test_missing_rows_are_found_behind_a_proper_ending(tmp_path):
    (tmp_path / "a.png").write_bytes(png_bytes(noise((4, 8, 1)), 8, 0, size=(8, 8)))
    PIL.Image.fromarray(noise((64, 64, 3))).save(tmp_path / "a.jpg")
    (tmp_path / "a.jpg").write_bytes((tmp_path / "a.jpg").read_bytes()[:1500] + b"\xff\xd9")
    for name in ("a.png", "a.jpg"):
        with pytest.raises(ValueError, match="truncated"):
            read_image(tmp_path / name)
    PIL.Image.new("RGB", (64, 64), (128, 128, 128)).save(tmp_path / "grey.jpg")
    assert (read_image(tmp_path / "grey.jpg").pixels == 128).all()


@pytest.mark.parametrize("kind", ["png", "strips", "tiles", "ome", "imagej", "bmp", "npy"])
def test_a_header_of_a_million_million_pixels_is_refused_unread(tmp_path, kind):
    path, side = tmp_path / "a", 10**6
    if kind == "png":
        path.write_bytes(png_bytes(noise((1, 1, 1)), 8, 0, size=(side, side)))
    elif kind in ("strips", "tiles"):
        write_lying_tiff(path, side, **({"tile": (16, 16)} if kind == "tiles" else {"rowsperstrip": 1}))
    elif kind in ("ome", "imagej"):
        tifffile.imwrite(path, noise((7, 100, 100)), metadata={"axes": "ZYX"}, **{kind: True})
        text = tifffile.tiffcomment(path).replace('="7"', '="100000000"').replace("=7", "=100000000")
        tifffile.tiffcomment(path, text)
    elif kind == "bmp":
        PIL.Image.new("RGB", (4, 4)).save(path, "BMP")
        path.write_bytes(path.read_bytes()[:18] + 2 * side.to_bytes(4, "little") + path.read_bytes()[26:])
    else:
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, {"descr": "u1", "fortran_order": False, "shape": (side, side)})
    tracemalloc.start()
    with pytest.raises(ValueError, match="max-pixels|truncated"):
        read_image(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def test_limits(tmp_path, monkeypatch):
    write_image(tmp_path / "a.png", noise((10, 10, 3)))
    assert read_image(tmp_path / "a.png", max_pixels=100).pixels.shape == (10, 10, 3)
    with pytest.raises(ValueError, match="limit of 99"):
        read_image(tmp_path / "a.png", max_pixels=99)
    monkeypatch.setattr(read, "memory", lambda: (1000, 100))
    with pytest.raises(ValueError, match="in tiles"):
        read_image(tmp_path / "a.png")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "a.png").write_text("old")
    with pytest.raises(RuntimeError), atomic_path(tmp_path / "a.png") as partial:
        partial.write_text("half")
        raise RuntimeError
    with pytest.raises(FileExistsError):
        write_image(tmp_path / "a.png", noise((4, 4)))
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.png", "old")]


def test_listing(tmp_path):
    picture = png_bytes(noise((2, 2, 1)), 8, 0)
    for name in ("b [1], x=é.PNG", "a scan", ".hidden.png"):
        (tmp_path / name).write_bytes(picture)
    (tmp_path / "broken.Jpg").write_text("not a picture")
    (tmp_path / "notes.txt").write_text("BMI figures for all of the patients in the study")
    (tmp_path / "folder.png").mkdir()
    tifffile.imwrite(tmp_path / "camera.NEF", noise((4, 4)))
    assert [path.name for path in list_images(tmp_path)] == ["a scan", "b [1], x=é.PNG", "broken.Jpg"]
