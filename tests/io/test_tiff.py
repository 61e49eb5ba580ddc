import numpy as np
import PIL.Image
import pytest
import tifffile

from recon.io import npy, read_image, tiff_write, write_image
from recon.io.image import crop, join
from recon.io.read import open_image
from tests.io.samples import PROFILE, noise

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GREY, RGB = {"photometric": "minisblack"}, {"photometric": "rgb"}
CASES = {
    "lzw": ((37, 45), "uint16", "YX", {"compression": "lzw", "predictor": True, "rowsperstrip": 5}),
    "tiled": ((37, 45, 3), "uint8", "YXS", {"compression": "zlib", "tile": (16, 16), "iccprofile": PROFILE}),
    "planar": ((3, 37, 45), "uint8", "YXS", {**RGB, "planarconfig": "separate", "compression": "lzw"}),
    "raw planar": ((2, 3, 37, 45), "uint16", "ZYXS", {**RGB, "planarconfig": "separate"}),
    "big-endian": ((37, 45), "uint16", "YX", {"byteorder": ">"}),
    "12-bit": ((37, 45), "uint16", "YX", {"bitspersample": 12}),
    "signed": ((37, 45), "int16", "YX", {}),
    "wide": ((37, 45), "uint32", "YX", {"compression": "zlib"}),
    "float": ((37, 45), "float32", "YX", {"compression": "zlib", "predictor": True, "byteorder": ">"}),
    "half": ((37, 45), "float16", "YX", {}),
    "bigtiff": ((37, 45), "float64", "YX", {"bigtiff": True}),
    "alpha": ((37, 45, 4), "uint16", "YXS", {**RGB, "extrasamples": ["assocalpha"]}),
    "grey alpha": ((37, 45, 2), "uint8", "YX", {**GREY, "extrasamples": ["unassalpha"]}),
    "two extras": ((37, 45, 5), "uint8", "YXS", {**RGB, "planarconfig": "contig", "extrasamples": [2, 0]}),
    "bands": ((37, 45, 5), "uint16", "YXC", {**GREY, "planarconfig": "contig"}),
    "cmyk": ((37, 45, 4), "uint8", "YXS", {"photometric": "separated"}),
    "white is zero": ((37, 45), "uint8", "YX", {"photometric": "miniswhite"}),
    "three slices": ((3, 37, 45), "uint8", "ZYX", {**GREY, "metadata": None}),
    "volume tiles": ((20, 37, 45), "uint8", "ZYX", {"tile": (16, 16, 16), "volumetric": True}),
    "imagej slices": ((3, 37, 45), "uint8", "ZYX", {"imagej": True, "metadata": {"axes": "ZYX"}}),
    "imagej rgb": ((2, 37, 45, 3), "uint8", "TYXS", {"imagej": True, "metadata": {"axes": "TYXS"}}),
    "hyperstack": ((2, 4, 3, 37, 45), "uint16", "TZCYX", {"imagej": True, "metadata": {"axes": "TZCYX"}}),
    "ome": ((3, 2, 37, 45), "float32", "CZYX", {"ome": True, "metadata": {"axes": "CZYX"}, "compression": "zlib"}),
    "ome rgb": ((37, 45, 3), "uint8", "YXS", {"ome": True, **RGB, "tile": (16, 32)}),
}


def make(path, case):
    shape, dtype, layout, options = CASES[case]
    data = noise(shape, dtype, options.get("bitspersample"))
    tifffile.imwrite(path, data, **options)
    return data, layout


def traits(path):
    with tifffile.TiffFile(path) as file:
        page = file.pages[0]
        named = file.series[0].axes if file.is_imagej or file.is_ome else None
        kind = (file.is_imagej, file.is_ome, file.is_bigtiff, named)
        return kind, page.dtype, page.bitspersample, page.photometric, page.extrasamples, page.iccprofile


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_round_trip(tmp_path, monkeypatch, case, streamed):
    if streamed:
        monkeypatch.setattr(tiff_write, "_LARGEST_PAGE", 100)
        monkeypatch.setattr(tiff_write, "_TILE", 16)
        monkeypatch.setattr(npy, "_BAND_PIXELS", 500)
    data, layout = make(tmp_path / "a.tif", case)
    image = read_image(tmp_path / "a.tif")
    assert image.layout == layout
    write_image(tmp_path / "b.tif", image.from_float(image.to_float()))
    assert np.array_equal(tifffile.imread(tmp_path / "b.tif"), data)
    assert traits(tmp_path / "b.tif") == traits(tmp_path / "a.tif")
    assert read_image(tmp_path / "b.tif").layout == layout


@pytest.mark.parametrize("orientation", [1, 7])
@pytest.mark.parametrize("case", CASES)
def test_a_region_is_that_part_of_the_whole(tmp_path, case, orientation):
    shape, dtype, _, options = CASES[case]
    data = noise(shape, dtype, options.get("bitspersample"))
    tifffile.imwrite(tmp_path / "a.tif", data, extratags=[(274, "H", 1, orientation, False)], **options)
    source = open_image(tmp_path / "a.tif")
    region = tuple(slice(size // 3, size - size // 7) for size in source.header.extent)
    assert np.array_equal(source.samples(region), join(crop(source.read(), region)))


def test_scales(tmp_path):
    data, _ = make(tmp_path / "a.tif", "12-bit")
    np.testing.assert_allclose(read_image(tmp_path / "a.tif").to_float(), data / 4095, atol=1e-7)
    data, _ = make(tmp_path / "a.tif", "white is zero")
    assert np.array_equal(read_image(tmp_path / "a.tif").pixels, 255 - data)


@pytest.mark.parametrize(("mode", "compression"), [("P", "tiff_lzw"), ("1", "group4"), ("RGB", "jpeg")])
def test_files_from_libtiff(tmp_path, mode, compression):
    PIL.Image.fromarray(noise((40, 50, 3))).convert(mode).save(tmp_path / "a.tif", compression=compression)
    write_image(tmp_path / "b.tif", read_image(tmp_path / "a.tif"))
    with PIL.Image.open(tmp_path / "a.tif") as before, PIL.Image.open(tmp_path / "b.tif") as after:
        assert np.array_equal(after.convert("RGB"), before.convert("RGB"))


def test_imagej_keeps_its_calibration_and_its_table_only_tints(tmp_path):
    data, table = noise((4, 9, 9)), noise((3, 256), "uint16")
    metadata = {"axes": "ZYX", "unit": "\\u00B5m", "spacing": 0.5, "Info": "cells", "finterval": 2.0}
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, colormap=table, resolution=(10, 5), metadata=metadata)
    image = read_image(tmp_path / "a.tif")
    assert (image.pixel_size, image.unit) == ({"X": 0.1, "Y": 0.2, "Z": 0.5}, "µm")
    write_image(tmp_path / "b.tif", image)
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert np.array_equal(file.asarray(), data)
        assert np.array_equal(file.pages[0].colormap, table)
        assert file.pages[0].resolution == (10, 5)
        assert all(file.imagej_metadata[key] == metadata[key] for key in ("unit", "spacing", "Info", "finterval"))


def test_ome_keeps_sizes_and_channels_and_is_reproducible(tmp_path):
    metadata = {"axes": "ZCYX", "PhysicalSizeX": 100, "PhysicalSizeXUnit": "nm", "PhysicalSizeZ": 0.5}
    metadata |= {"Channel": {"Name": ["DAPI", "GFP µ"]}, "TimeIncrement": 2.0}
    tifffile.imwrite(tmp_path / "a.ome.tif", noise((4, 2, 9, 9)), metadata=metadata)
    written = []
    for _ in range(2):
        write_image(tmp_path / "b.tif", read_image(tmp_path / "a.ome.tif"), overwrite=True)
        written.append((tmp_path / "b.tif").read_bytes())
    assert written[0] == written[1]
    pixels = tifffile.xml2dict(tifffile.tiffcomment(tmp_path / "b.tif"))["OME"]["Image"]["Pixels"]
    assert (pixels["PhysicalSizeX"], pixels["PhysicalSizeZ"], pixels["TimeIncrement"]) == (0.1, 0.5, 2.0)
    assert [channel["Name"] for channel in pixels["Channel"]] == ["DAPI", "GFP µ"]


def test_appended_pages_are_a_stack_and_other_images_are_mentioned(tmp_path):
    data = noise((3, 8, 9))
    for page in data:
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    assert np.array_equal(read_image(tmp_path / "a.tif").pixels, data)
    tifffile.imwrite(tmp_path / "a.tif", noise((5, 20)), append=True)
    with pytest.warns(UserWarning, match="only the first"):
        read_image(tmp_path / "a.tif")


def test_channels_last_are_read_however_the_pages_are_cut(tmp_path):
    data = noise((8, 9, 2))
    tifffile.imwrite(tmp_path / "a.tif", data, metadata={"axes": "YXC"})
    write_image(tmp_path / "b.tif", read_image(tmp_path / "a.tif"))
    assert read_image(tmp_path / "b.tif").layout == "YXC"
    assert np.array_equal(tifffile.imread(tmp_path / "b.tif"), data)


def test_axes_can_be_renamed(tmp_path):
    data, _ = make(tmp_path / "a.tif", "tiled")
    image = read_image(tmp_path / "a.tif", layout="YXC")
    assert image.axes == "YXB"
    assert np.array_equal(image.pixels, data)
    with pytest.raises(ValueError, match="one letter for each axis"):
        read_image(tmp_path / "a.tif", layout="YX")
