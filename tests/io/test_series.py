"""Files that hold several images, or that are one of a set."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

from recon.io import read_image, write_image
from recon.io.optics import stated_optics
from tests.app.files.scenes import as_integers, noisy, photograph, rms, run

FIRST = as_integers(noisy(photograph(32, 40), 0.02), np.uint16)
SECOND = FIRST[::-1] // 2
TV = "--prior", "tv", "--noise", "gaussian"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("whole_set", [True, False])
def test_a_file_of_an_ome_set_gives_its_own_position(whole_set):
    images = "".join(
        f'<Image ID="Image:{n}" Name="p{n}"><Pixels ID="Pixels:{n}" DimensionOrder="XYCZT" Type="uint16" SizeX="40" '
        f'SizeY="32" SizeC="1" SizeZ="1" SizeT="1" PhysicalSizeX="{n + 1}"><Channel ID="Channel:{n}:0"/>'
        f'<TiffData IFD="0" PlaneCount="1"><UUID FileName="pos{n}.ome.tif">urn:uuid:{n}</UUID></TiffData>'
        "</Pixels></Image>"
        for n in (0, 1)
    )
    for n, pixels in list(enumerate((FIRST, SECOND)))[not whole_set :]:
        xml = f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{n}">{images}</OME>'
        tifffile.imwrite(f"pos{n}.ome.tif", pixels, description=xml, metadata=None, ome=False)
    image = read_image("pos1.ome.tif")
    assert np.array_equal(image.pixels, SECOND) and image.pixel_size["X"] == 2


@pytest.mark.parametrize("tiles", [(), ("--tile", 16)])
@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif"])
def test_every_series_is_restored(name, tiles, capsys):
    with tifffile.TiffWriter(name) as file:
        file.write(FIRST, metadata={"Name": "one"})
        file.write(SECOND[:20], metadata={"Name": "two", "PhysicalSizeX": 3})
    assert run("denoise", name, "-o", "out/", *TV, *tiles) == 0
    assert [path.name for path in Path("out").iterdir()] == [name]
    with tifffile.TiffFile(f"out/{name}") as out:
        for series, pixels in zip(out.series, (FIRST, SECOND[:20]), strict=True):
            assert 0 < rms(series.asarray(), pixels) < 2000
        assert not out.is_ome or [series.name for series in out.series] == ["one", "two"]
    assert run("denoise", name, "-o", "first.png", *TV) == 0
    assert "only the first is read" in capsys.readouterr().err


def test_a_channel_without_a_wavelength_leaves_the_others_theirs():
    channels = {"EmissionWavelength": 520, "Color": 16711935}
    tifffile.imwrite("a.ome.tif", np.stack([FIRST, SECOND]), metadata={"axes": "CYX", "Channel": [{}, channels]})
    write_image("b.ome.tif", read_image("a.ome.tif"))
    stated = tifffile.xml2dict(tifffile.tiffcomment("b.ome.tif"))["OME"]["Image"]["Pixels"]["Channel"]
    assert [{key: one.get(key) for key in channels} for one in stated] == [
        dict.fromkeys(channels),
        channels,
    ]
    assert stated_optics(read_image("b.ome.tif"), 1) == {"wavelength": 520}
