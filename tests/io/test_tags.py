"""TIFF tags that recon does not own, grey palettes, and the members of an OME set."""

from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import tifffile

from recon.io import read_image
from tests.app.files.scenes import noisy, photograph, run

PLANE = np.float32(3000 * noisy(photograph(24, 32), 0.02))
QUICK = "--prior", "tv", "--noise", "gaussian"
OTHERS = [(65000, "s", 0, "a note"), (65001, "H", 3, (1, 2, 515)), (65002, "2I", 1, (7, 3)), (315, "s", 0, "someone")]
PLACES = {
    "tie": [(33550, "d", 3, (30, 20, 0)), (33922, "d", 6, (3, 2, 0, 5e5, 4e6, 0))],
    "matrix": [(34264, "d", 16, (30, 4, 0, 5e5, 3, -20, 0, 4e6, 0, 0, 0, 0, 0, 0, 0, 1))],
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tags_of(name):
    with tifffile.TiffFile(name) as file:
        return {tag.code: tag.value for tag in file.pages.first.tags}


@pytest.mark.parametrize("words", ["deblur --psf disk:2", "deblur --psf disk:2 --tile 16", "super-resolve"])
def test_no_measured_pixel_becomes_no_data(words):
    pixels = np.where(np.median(PLANE) < PLANE, 250, 1).astype(np.uint8)
    pixels[:4, :4] = 0
    tifffile.imwrite("in.tif", pixels, extratags=[(42113, "s", 0, "0")])
    task, *flags = words.split()
    assert run(task, "in.tif", *flags, "-o", "out.tif", *QUICK) == 0
    result = tifffile.imread("out.tif")
    assert np.array_equal(result == 0, np.kron(pixels == 0, np.ones((len(result) // len(pixels),) * 2, bool)))


def test_tags_that_describe_the_old_values_are_dropped_and_named(capsys):
    tags = [(37724, 7, 36, b"Adobe Photoshop Document Data Block\0"), (42112, "s", 0, "<GDALMetadata/>")]
    tifffile.imwrite("in.tif", np.uint16(PLANE.clip(0)), extratags=tags)
    assert run("denoise", "in.tif", "-o", "out.tif", "--float", *QUICK) == 0
    notes = capsys.readouterr().err
    assert "ImageSourceData" in notes and "GDAL" in notes and not {37724, 42112} & set(tags_of("out.tif"))


@pytest.mark.parametrize("order", "<>")
def test_unknown_tags_go_through_or_are_named(order, capsys):
    tifffile.imwrite("in.tif", PLANE, byteorder=order, extratags=OTHERS + PLACES["tie"])
    assert run("denoise", "in.tif", "-o", "out.tif", *QUICK) == 0 and not capsys.readouterr().err
    before, after = tags_of("in.tif"), tags_of("out.tif")
    assert all(after[code] == before[code] for code, *_ in OTHERS + PLACES["tie"])
    assert run("denoise", "in.tif", "-o", "out.npy", *QUICK) == 0
    assert "georeferencing, TIFF tags 65000 and 65001 and 65002" in capsys.readouterr().err


def on_the_map(name, column, row):
    """Of a pixel's centre, by section 2.6 of the GeoTIFF specification."""
    tags = tags_of(name)
    place = np.array([column, row]) + 0.5 * (tags[34735][-1] == 1)
    if 34264 in tags:
        return (np.reshape(tags[34264], (4, 4)) @ [*place, 0, 1])[:2]
    return tags[33922][3:5] + (place - tags[33922][:2]) * tags[33550][:2] * (1, -1)


@pytest.mark.parametrize("raster_type", [1, 2])
@pytest.mark.parametrize("kind", PLACES)
def test_a_map_keeps_its_place(kind, raster_type, capsys):
    keys = (34735, "H", 8, (1, 1, 0, 1, 1025, 0, 1, raster_type))
    tifffile.imwrite("in.tif", PLANE, extratags=[*PLACES[kind], keys, OTHERS[0]])
    assert run("super-resolve", "in.tif", "-o", "out.tif", "--crop", "2:14,4:18", "--factor", "2,3", *QUICK) == 0
    expected = on_the_map("in.tif", 5.5 / 3 + 3.5, 7.5 / 2 + 1.5)
    np.testing.assert_allclose(on_the_map("out.tif", 5, 7), expected, rtol=1e-12)
    assert "65000 may refer to the old pixels" in capsys.readouterr().err and 65000 not in tags_of("out.tif")


@pytest.mark.parametrize("words", [(), ("--float", "--tile", 16)])
@pytest.mark.parametrize(("mark", "dtype"), [(-32768, "i2"), (0, "u2"), (-1, "f4"), (np.nan, "f4")])
def test_pixels_with_no_data_stay_so_and_spread_nothing(mark, dtype, words):
    y = (2000 + np.random.default_rng(0).normal(0, 50, (24, 32))).astype(dtype)
    y[5:9, 6:20] = mark
    tifffile.imwrite("in.tif", y, extratags=[(42113, "s", 0, str(mark))])
    assert run("denoise", "in.tif", "-o", "out.tif", "--prior", "tv", "--strength", 3, *words) == 0
    out, stated = tifffile.imread("out.tif"), float(tags_of("out.tif")[42113])
    np.testing.assert_array_equal(out[5:9, 6:20], np.full((4, 14), stated, out.dtype))
    rest = np.delete(out, np.s_[5:9], 0)
    assert np.ptp(rest) < 0.03 * rest.mean()


@pytest.mark.parametrize(
    "tag",
    [
        (34118, "s", 0, "0\r\nAP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 12.5 nm\r\n"),
        (34682, "s", 0, "[Scan]\r\nPixelWidth=1.25e-008\r\nPixelHeight=1.25e-008\r\n"),
    ],
)
def test_an_electron_microscope_states_its_pixel_size(tag):
    tifffile.imwrite("in.tif", PLANE, resolution=(96, 96), metadata=None, extratags=[tag])
    assert read_image("in.tif").pixel_size == pytest.approx({"X": 0.0125, "Y": 0.0125})
    for task, expected in ("denoise", 0.0125), ("super-resolve", 0.00625):
        assert run(task, "in.tif", "-o", "out.tif", "--overwrite", *QUICK) == 0
        out = read_image("out.tif")
        assert out.pixel_size["X"] * {"cm": 1e4, "µm": 1}[out.unit] == pytest.approx(expected)


@pytest.mark.parametrize("suffix", ["tif", "png", "bmp"])
def test_a_palette_of_greys_is_a_grey_image(suffix):
    indices, greys = np.uint8(np.arange(48).reshape(6, 8)), np.uint8(255 - np.arange(256))
    picture = PIL.Image.frombytes("P", (8, 6), indices.tobytes())
    picture.putpalette(greys.repeat(3).tolist())
    picture.save(f"a.{suffix}")
    np.testing.assert_array_equal(read_image(f"a.{suffix}").pixels, greys[indices], strict=True)


@pytest.mark.parametrize("holder", ["set.companion.ome", "0.ome.tif"])
def test_a_member_of_an_ome_set_is_read_with_the_others(holder):
    start, planes = (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"',
        [PLANE, -PLANE],
    )
    links = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(2)
    )
    whole = (
        f'{start} UUID="urn:uuid:{holder[0]}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
        'Type="float" SizeX="32" SizeY="24" SizeZ="2" SizeC="1" SizeT="1" PhysicalSizeX="0.5">'
        f'<Channel ID="Channel:0:0" SamplesPerPixel="1"/>{links}</Pixels></Image></OME>'
    )
    Path("set.companion.ome").write_text(whole)
    for z, plane in enumerate(planes):
        own = f'{start} UUID="urn:uuid:{z}"><BinaryOnly MetadataFile="{holder}" UUID="urn:uuid:{holder[0]}"/></OME>'
        tifffile.imwrite(name := f"{z}.ome.tif", plane, description=whole if name == holder else own, metadata=None)
    image = read_image("1.ome.tif")
    assert image.layout == "ZYX" and np.array_equal(image.pixels, planes) and image.pixel_size["X"] == 0.5
    Path(holder).unlink()
    with pytest.raises(ValueError, match="is not beside it"):
        read_image("1.ome.tif")
