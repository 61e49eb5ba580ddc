import numpy as np
import pytest
import tifffile
import zarr

from recon.io import read_image, write_image
from tests.io.samples import noise


@pytest.mark.parametrize("suffix", ["npy", "zarr"])
@pytest.mark.parametrize(("shape", "axes"), [((5, 7), "YX"), ((5, 7, 3), "YXC"), ((3, 5, 7), "ZYX")])
def test_plain_arrays(tmp_path, shape, axes, suffix):
    data = noise(shape, "float32")
    np.save(tmp_path / "a.npy", np.asfortranarray(data.astype(">f4")))
    write_image(tmp_path / f"b.{suffix}", read_image(tmp_path / "a.npy"))
    assert np.array_equal((np.load if suffix == "npy" else zarr.load)(tmp_path / f"b.{suffix}"), data)
    assert read_image(tmp_path / f"b.{suffix}").axes == axes


def test_unnamed_axes_must_be_named(tmp_path):
    np.save(tmp_path / "a.npy", noise((2, 3, 5, 7)))
    with pytest.raises(ValueError, match="--axes"):
        read_image(tmp_path / "a.npy")
    assert read_image(tmp_path / "a.npy", layout="TZYX").axes == "BZYX"


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([[{}]]), "pickled"),
        (np.ones((2, 2), complex), "real"),
        (np.ones((0, 4)), "empty"),
        (np.ones(4), "not"),
    ],
)
def test_arrays_that_are_not_images(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=cause):
        read_image(tmp_path / "a.npy")


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_keeps_its_description(tmp_path, version):
    data = noise((2, 4, 10, 12), "uint16")
    axes = [{"name": "c", "type": "channel"}, *({"name": n, "type": "space", "unit": "nanometer"} for n in "zyx")]
    levels = [
        {"path": f"s{i}", "coordinateTransformations": [{"type": "scale", "scale": [1, 500, 100 << i, 100 << i]}]}
        for i in range(2)
    ]
    ome = {"multiscales": [{"axes": axes, "datasets": levels}], "omero": {"name": "cells"}}
    group = zarr.create_group(
        tmp_path / "a.zarr", zarr_format=version, attributes={"ome": ome} if version == 3 else ome
    )
    group.create_array("s0", shape=data.shape, dtype=data.dtype, chunks=(1, 2, 4, 4))[:] = data
    group.create_array("s1", shape=(2, 4, 5, 6), dtype=data.dtype)
    with pytest.warns(UserWarning, match="pyramid"):
        image = read_image(tmp_path / "a.zarr")
    assert (image.layout, image.pixel_size, image.unit) == ("CZYX", {"Z": 0.5, "Y": 0.1, "X": 0.1}, "µm")

    write_image(tmp_path / "b.zarr", image)
    written = zarr.open_group(tmp_path / "b.zarr", mode="r", zarr_format=version)
    description = written.attrs["ome"] if version == 3 else written.attrs
    assert description["multiscales"] == [{"axes": axes, "datasets": [levels[0] | {"path": "0"}]}]
    assert description["omero"] == ome["omero"]
    assert np.array_equal(written["0"][:], data)

    write_image(tmp_path / "b.tif", image)
    assert 'PhysicalSizeZ="0.5"' in tifffile.tiffcomment(tmp_path / "b.tif")
    write_image(tmp_path / "b.zarr", read_image(tmp_path / "b.tif"), overwrite=True)
    assert read_image(tmp_path / "b.zarr").pixel_size == image.pixel_size


def test_only_a_zarr_folder_is_ever_replaced(tmp_path):
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr" / "thesis.txt").write_text("mine")
    with pytest.raises(IsADirectoryError):
        write_image(tmp_path / "a.zarr", noise((4, 4)), overwrite=True)
    assert (tmp_path / "a.zarr" / "thesis.txt").read_text() == "mine"
