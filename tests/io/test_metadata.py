"""Units, time steps and channels, against the definitions of OME-XML, OME-Zarr 0.5 and ImageJ."""

import json

import numpy as np
import pytest
import tifffile
import zarr
from ome_zarr_models.v05.image import Image as ValidImage
from scipy import constants

from recon.app.restoration import stored_as
from recon.io import Image, read_image, write_image
from tests.io.samples import noise

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

STACK = noise((4, 6, 8), "uint16")
PREFIXES = "yotta zetta exa peta tera giga mega kilo hecto deka deci centi milli micro nano pico femto atto zepto yocto"
SYMBOLS = [*"YZEPTGMkh", "da", *"dcmµnpfazy"]
OME_METRES = {f"{symbol}m": getattr(constants, name) for symbol, name in zip(SYMBOLS, PREFIXES.split(), strict=True)}
OME_METRES |= {"m": 1, "Å": constants.angstrom, "thou": constants.mil, "li": constants.inch / 12, "in": constants.inch}
OME_METRES |= {"ft": constants.foot, "yd": constants.yard, "mi": constants.mile, "pt": constants.point}
OME_METRES |= {"ua": constants.au, "ly": constants.light_year, "pc": constants.parsec}
NGFF_METRES = {f"{name}meter": getattr(constants, name) for name in PREFIXES.split() if name != "deka"} | {"meter": 1}
NGFF_METRES |= {name: getattr(constants, name) for name in ("angstrom", "foot", "inch", "mile", "parsec", "yard")}


def ome_tiff(path, units):
    sizes = {f"PhysicalSize{axis}": size for axis, size in zip("ZYX", (6, 2, 2), strict=True)}
    sizes |= {f"PhysicalSize{axis}Unit": unit for axis, unit in zip("ZYX", units, strict=True)}
    tifffile.imwrite(path, STACK, ome=True, photometric="minisblack", metadata={"axes": "ZYX", **sizes})
    return read_image(path)


def ome_zarr(path, scale, units, names="zyx", more=None, **options):
    axes = [{"name": n, "type": "space"} | ({"unit": u} if u else {}) for n, u in zip(names, units, strict=True)]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": scale}]}
    ome = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": [level]}], **(more or {})}
    group = zarr.create_group(path, attributes={"ome": ome}, overwrite=True)
    group.create_array("0", shape=STACK.shape, dtype=STACK.dtype, dimension_names=list(names), **options)[:] = STACK
    return read_image(path)


def validated(path, image):
    write_image(path, image)
    group = zarr.open_group(path, mode="r")
    ValidImage.from_zarr(group)
    ome = group.attrs["ome"]
    names = json.loads((path / "0" / "zarr.json").read_text())["dimension_names"]
    assert names == [axis["name"] for axis in ome["multiscales"][0]["axes"]]
    return ome, group["0"]


def test_every_unit_of_length(tmp_path):
    for unit, metres in OME_METRES.items():
        image = ome_tiff(tmp_path / "a.tif", ["nm", unit, unit])
        assert image.unit == "µm"
        assert image.pixel_size == pytest.approx({"Z": 0.006, "Y": 2e6 * metres, "X": 2e6 * metres}, rel=1e-9, abs=0)
    for unit, metres in NGFF_METRES.items():
        image = ome_zarr(tmp_path / "a.zarr", [6, 2, 2], [unit] * 3)
        assert (image.pixel_size["Z"], image.unit) == (pytest.approx(6e6 * metres, rel=1e-9, abs=0), "µm")


def test_an_unknown_unit_is_never_guessed(tmp_path):
    with pytest.warns(UserWarning, match="'cubit' is no known length"):
        image = ome_zarr(tmp_path / "a.zarr", [6, 2, 2], ["cubit"] * 3)
    assert (image.pixel_size, image.unit) == ({"Z": 6, "Y": 2, "X": 2}, "cubit")
    with pytest.warns(UserWarning, match="cannot hold the image's pixel size"):
        write_image(tmp_path / "b.tif", image)
    assert read_image(tmp_path / "b.tif").unit is None
    with pytest.warns(UserWarning, match="along Z"):
        assert ome_tiff(tmp_path / "a.tif", ["reference frame", "µm", "µm"]).pixel_size == {"Y": 2, "X": 2}
    image = ome_tiff(tmp_path / "a.tif", ["pixel"] * 3)
    write_image(tmp_path / "c.tif", image)
    for each in (image, read_image(tmp_path / "c.tif")):
        assert (each.pixel_size, each.unit) == ({"Z": 6, "Y": 2, "X": 2}, None)


def test_imagej_has_a_unit_for_each_axis(tmp_path):
    metadata = {"axes": "ZYX", "unit": "micron", "yunit": "nm", "zunit": "\\u00C5", "spacing": 5000}
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True, resolution=(10, 0.01), metadata=metadata)
    write_image(tmp_path / "b.tif", read_image(tmp_path / "a.tif"))
    for name in "ab":
        image = read_image(tmp_path / f"{name}.tif")
        assert (image.pixel_size, image.unit) == (pytest.approx({"Z": 0.5, "Y": 0.1, "X": 0.1}), "µm")


@pytest.mark.parametrize(
    ("scale", "units", "size", "unit"),
    [
        ([1, 1, 1], [None] * 3, {}, None),
        ([1, 0.2, 0.2], [None, "micrometer", "micrometer"], {"Y": 0.2, "X": 0.2}, "µm"),
        ([1, 1, 1], ["micrometer"] * 3, {"Z": 1, "Y": 1, "X": 1}, "µm"),
        ([1, 0.5, 0.5], [None] * 3, {"Y": 0.5, "X": 0.5}, None),
        ([3, 1, 1], [None] * 3, {"Z": 3, "Y": 1, "X": 1}, None),
    ],
)
def test_a_scale_of_one_with_no_unit_is_unknown(tmp_path, scale, units, size, unit):
    validated(tmp_path / "b.ome.zarr", Image(STACK, "ZYX", pixel_size=size, unit=unit))
    for image in (ome_zarr(tmp_path / "a.zarr", scale, units), read_image(tmp_path / "b.ome.zarr")):
        assert (image.pixel_size, image.unit) == (size, unit)


def test_dimension_names_match_the_axes(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(4, 6, 8), dtype="u2", zarr_format=2, attributes={"by": "me"})
    validated(tmp_path / "a.ome.zarr", read_image(tmp_path / "a.zarr"))
    assert zarr.open_group(tmp_path / "a.ome.zarr").attrs["by"] == "me"
    _, array = validated(tmp_path / "c.zarr", ome_zarr(tmp_path / "b.zarr", [1, 1, 1], [None] * 3, "ZYX"))
    assert array.metadata.dimension_names == ("Z", "Y", "X")


@pytest.mark.parametrize(("layout", "order"), [("ZCYX", (1, 0, 2, 3)), ("ZYXS", (3, 0, 1, 2))])
def test_axes_are_put_in_the_order_of_ome_zarr(tmp_path, layout, order):
    pixels = noise((2, 4, 5, 3), "uint8")
    assert np.array_equal(validated(tmp_path / "a.ome.zarr", Image(pixels, layout))[1][:], pixels.transpose(order))
    with pytest.warns(UserWarning, match="plain Zarr array"):
        write_image(tmp_path / "b.ome.zarr", Image(pixels, "BZYX"))


def test_shards_are_kept_and_labels_are_named(tmp_path):
    ome_zarr(tmp_path / "a.zarr", [1, 1, 1], [None] * 3, chunks=(1, 2, 2), shards=(2, 4, 4))
    zarr.open_group(tmp_path / "a.zarr").create_group("labels")
    with pytest.warns(UserWarning, match="labels/ is not copied"):
        _, array = validated(tmp_path / "b.zarr", read_image(tmp_path / "a.zarr"))
    assert (array.chunks, array.shards) == ((1, 2, 2), (2, 4, 4))
    assert np.array_equal(array[:], STACK)


def test_the_time_step_and_channels_cross_formats(tmp_path):
    film, channels = noise((3, 2, 6, 8), "uint16"), {"Name": ["DAPI", "GFP"], "Color": [65535, -16776961]}
    metadata = {"axes": "TCYX", "TimeIncrement": 250, "TimeIncrementUnit": "ms", "Channel": channels}
    tifffile.imwrite(tmp_path / "a.tif", film, ome=True, metadata=metadata)
    ome, _ = validated(tmp_path / "b.ome.zarr", read_image(tmp_path / "a.tif"))
    [image] = ome["multiscales"]
    assert image["axes"][0]["unit"] == "second"
    assert image["datasets"][0]["coordinateTransformations"][0]["scale"][0] == 0.25
    assert [(c["label"], c["color"]) for c in ome["omero"]["channels"]] == [("DAPI", "0000FF"), ("GFP", "FF0000")]

    write_image(tmp_path / "c.tif", read_image(tmp_path / "b.ome.zarr"))
    pixels = tifffile.xml2dict(tifffile.tiffcomment(tmp_path / "c.tif"))["OME"]["Image"]["Pixels"]
    assert (pixels["TimeIncrement"], pixels["TimeIncrementUnit"]) == (0.25, "s")
    assert {key: [channel[key] for channel in pixels["Channel"]] for key in channels} == channels
    with pytest.warns(UserWarning, match="time step, channel names, channel colours"):
        write_image(tmp_path / "d.zarr", read_image(tmp_path / "a.tif"))

    tifffile.imwrite(tmp_path / "e.tif", film, imagej=True, metadata={"axes": "TCYX", "finterval": 2, "tunit": "min"})
    ome, _ = validated(tmp_path / "f.ome.zarr", read_image(tmp_path / "e.tif"))
    assert ome["multiscales"][0]["datasets"][0]["coordinateTransformations"][0]["scale"] == [120, 1, 1, 1]


def test_floats_get_a_window_on_their_own_scale(tmp_path):
    omero = {"channels": [{"color": "FFFFFF", "window": {"min": 0, "max": 65535, "start": 13107, "end": 39321}}]}
    image = ome_zarr(tmp_path / "a.zarr", [1, 1, 1], [None] * 3, more={"omero": omero})
    ome, _ = validated(tmp_path / "b.zarr", stored_as(image, as_float=True))
    assert ome["omero"]["channels"][0]["window"] == pytest.approx({"min": 0, "max": 1, "start": 0.2, "end": 0.6})
    assert validated(tmp_path / "c.zarr", image)[0]["omero"] == omero
