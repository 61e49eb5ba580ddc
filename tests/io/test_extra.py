"""The formats of the extra, against files that their own libraries write and read."""

import struct
import sys
from pathlib import Path
from types import SimpleNamespace as Facts

import dask.array
import imagecodecs
import mrcfile
import nibabel
import numpy as np
import PIL.Image
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from pylibCZIrw import czi

from recon.io import read_image, write_image
from recon.io.extra.czi import _facts
from recon.io.optics import is_confocal, stated_optics
from tests.app.files.scenes import noisy, photograph, rms, run, volume

PLANE, VOLUME = 3000 * noisy(photograph(24, 32), 0.02), 3000 * noisy(volume((6, 16, 20)), 0.02)
QUICK = "--prior", "tv", "--noise", "gaussian"
REGRID = [("denoise", (), 1, 0), ("super-resolve", ("--crop", "2:14,4:18"), 2, np.array([4, 2, 0]))]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize(("task", "flags", "factor", "start"), REGRID)
@pytest.mark.parametrize("kind", ["cd", "sip", "compressed"])
def test_fits_keeps_its_scale_its_sky_and_its_tables(task, flags, factor, start, kind):
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 85, "CRVAL2": -2, "CRPIX1": 9, "CRPIX2": 12.5}
    cards |= {"CD1_1": -1e-3, "CD1_2": 2e-4, "CD2_1": 1e-4, "CD2_2": 1e-3, "OBJECT": "a field"}
    if kind == "sip":
        cards |= {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2}
        cards |= {"A_2_0": 1e-2, "B_1_1": 2e-2}
    image = (fits.CompImageHDU if kind == "compressed" else fits.ImageHDU)(PLANE.astype(np.uint16), fits.Header(cards))
    fits.HDUList([fits.PrimaryHDU(), image, fits.BinTableHDU(np.array([(7,)], [("n", "i4")]))]).writeto("in.fits")
    assert np.array_equal(read_image("in.fits").to_float(), PLANE.astype(np.uint16))
    assert run(task, "in.fits", "-o", "out.fits", *QUICK, *flags) == 0
    with fits.open("out.fits") as out:
        assert out[1].header["OBJECT"] == "a field" and out[2].data["n"] == 7
        assert out[1].data.mean() == pytest.approx((PLANE[2:14, 4:18] if flags else PLANE).mean(), rel=0.01)
        old = (np.array([5, 7, 0]) + 0.5) / factor - 0.5 + start
        found, expected = WCS(out[1].header).all_pix2world(5, 7, 0), WCS(cards).all_pix2world(*old[:2], 0)
        np.testing.assert_allclose(found, expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize(("task", "flags", "factor", "start"), REGRID)
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_nifti_keeps_its_scale_and_its_place(task, flags, factor, start, name):
    affine = nibabel.affines.from_matvec([[0, -1.0, 0], [1, 0, 0], [0, 0, 3]], [5, 6, 7])
    nibabel.Nifti1Image(VOLUME.T, affine, dtype=np.int16).to_filename(name)
    assert rms(read_image(name).pixels, VOLUME) < 0.1 and read_image(name).pixel_size == {"X": 1, "Y": 1, "Z": 3}
    assert run(task, name, "-o", "out/", *QUICK, *flags) == 0
    out = nibabel.load(f"out/{name}")
    old = (np.array([5, 7, 2]) + 0.5) / factor - 0.5 + start
    np.testing.assert_allclose(out.affine @ [5, 7, 2, 1], affine @ [*old, 1], atol=1e-5)
    assert out.get_fdata().mean() == pytest.approx((VOLUME[:, 2:14, 4:18] if flags else VOLUME).mean(), rel=0.01)


@pytest.mark.parametrize(("task", "flags", "factor", "start"), REGRID)
def test_mrc_keeps_its_voxels_and_its_origin(task, flags, factor, start):
    with mrcfile.new("in.mrc", VOLUME.astype(np.int16)) as file:
        file.voxel_size, file.header.origin = (2, 2, 5), (10, 20, 30)
    assert read_image("in.mrc").pixel_size == {"X": 2, "Y": 2, "Z": 5}
    assert run(task, "in.mrc", "-o", "out.mrc", *QUICK, *flags) == 0
    with mrcfile.open("out.mrc") as out:
        np.testing.assert_allclose(out.voxel_size.item(), np.divide((2, 2, 5), factor))
        first = 0.5 / factor - 0.5 + start
        np.testing.assert_allclose(out.header.origin.item(), np.multiply((2, 2, 5), first) + (10, 20, 30))
        assert out.data.mean() == pytest.approx((VOLUME[:, 2:14, 4:18] if flags else VOLUME).mean(), rel=0.01)


@pytest.mark.parametrize("name", ["a.fits", "a.mrc", "a.nii"])
def test_an_array_is_written_and_a_cut_or_huge_file_is_refused(name):
    write_image(name, VOLUME)
    assert np.array_equal(read_image(name).pixels, VOLUME)
    with pytest.raises(ValueError, match="over the limit"):
        read_image(name, max_pixels=100)
    Path(name).write_bytes(Path(name).read_bytes()[:4000])
    with pytest.raises(ValueError, match=name), pytest.warns() if name == "a.fits" else np.errstate():
        read_image(name)


def test_heic_has_its_depth_orientation_and_profile():
    """The file has ten bits: red rises to the right and green downward, and it is to be turned clockwise."""
    source = Path(__file__).with_name("stored") / "ramps.heic"
    image = read_image(source)
    ramps = np.stack(np.meshgrid(np.linspace(0, 1, 48), np.linspace(0, 1, 32), 0.5), -1)[:, :, 0]
    assert image.bits == 10 and rms(image.to_float(), np.rot90(ramps, -1)) < 0.01
    assert run("denoise", source, "-o", "out/", *QUICK) == 0
    with PIL.Image.open("out/ramps.png") as out:
        assert out.size == (32, 48) and out.info["icc_profile"] == image.profile
        assert out.getexif()[271] == "recon" and out.getexif().get(274, 1) == 1


def test_avif_has_its_depth_alpha_and_orientation():
    pixels = np.random.default_rng(0).integers(0, 1024, (16, 24, 4), np.uint16)
    Path("deep.avif").write_bytes(imagecodecs.avif_encode(pixels, 100, bitspersample=10))
    image = read_image("deep.avif")
    assert image.bits == 10 and np.array_equal(image.pixels, pixels[..., :3]) and (image.alpha == pixels[..., 3]).all()
    exif, grey = PIL.Image.Exif(), np.uint8(255 * photograph(24, 32))
    exif[274] = 6
    PIL.Image.fromarray(grey).save("turned.avif", exif=exif, quality=95)
    assert rms(np.atleast_3d(read_image("turned.avif").pixels)[..., 0], np.rot90(grey, -1)) < 4


def test_every_scene_of_a_czi_is_restored_into_one_ome_tiff():
    scenes = [np.stack([VOLUME, VOLUME[::-1]]).astype(np.uint16) // n for n in (1, 2)]
    with czi.create_czi("in.czi") as file:
        for s, c, z in np.ndindex(2, 2, 6):
            file.write(scenes[s][c, z], (100 * s, 0), {"C": c, "Z": z}, scene=s)
        file.write_metadata(channel_names={0: "a", 1: "b"}, scale_x=1e-7, scale_y=1e-7, scale_z=3e-7)
    assert np.array_equal(read_image("in.czi", series=1).pixels, scenes[1])
    assert run("denoise", "in.czi", "-o", "out/", *QUICK) == 0
    for series, scene in enumerate(scenes):
        out = read_image("out/in.ome.tif", series=series)
        assert out.layout == "CZYX" and rms(out.pixels, scene) < 0.05 * scene.mean()
        assert out.pixel_size == pytest.approx({"X": 0.1, "Y": 0.1, "Z": 0.3})


def test_a_czi_states_the_optics_of_the_objective_in_use():
    facts = _facts("""<ImageDocument><Metadata><Information><Image><Dimensions><Channels>
        <Channel Name="a"><EmissionWavelength>517</EmissionWavelength></Channel><Channel Name="b"/>
        </Channels></Dimensions><ObjectiveSettings><ObjectiveRef Id="2"/></ObjectiveSettings></Image>
        <Instrument><Objectives><Objective Id="1"><LensNA>0.3</LensNA></Objective><Objective Id="2"><LensNA>1.2</LensNA>
        <ImmersionRefractiveIndex>1.33</ImmersionRefractiveIndex></Objective></Objectives></Instrument>
        </Information></Metadata></ImageDocument>""")
    header = facts.header({"C": 2, "Y": 4, "X": 4}, "u2")
    assert stated_optics(header, 0) == {"na": 1.2, "index": 1.33, "wavelength": 517}
    assert "wavelength" not in stated_optics(header, 1)


def test_a_lif_deblurs_with_the_optics_that_it_states(capsys):
    pixels, strides = VOLUME.astype("<u2"), {1: (20, 2, 1e-7), 2: (16, 40, 1e-7), 3: (6, 640, 3e-7)}
    dimensions = "".join(
        f'<DimensionDescription DimID="{i}" NumberOfElements="{n}" Origin="0" Length="{(n - 1) * step}" Unit="m" '
        f'BitInc="0" BytesInc="{stride}"/>'
        for i, (n, stride, step) in strides.items()
    )
    xml = f"""<LMSDataContainerHeader Version="2"><Element Name="all"><Children><Element Name="cell"><Data><Image>
        <ImageDescription><Channels><ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="65535"
        NameOfMeasuredQuantity="" Unit="" LUTName="Green" IsLUTInverted="0" BytesInc="0" BitInc="0"/></Channels>
        <Dimensions>{dimensions}</Dimensions></ImageDescription>
        <Attachment><Setting NumericalAperture="1.3" RefractionIndex="1.46" PinholeAiry="1">
        <Detector Channel="2" IsActive="1"/><MultiBand Channel="1" LeftWorld="400" RightWorld="450"/>
        <MultiBand Channel="2" LeftWorld="500" RightWorld="540"/></Setting></Attachment>
        </Image></Data><Memory Size="{pixels.nbytes}" MemoryBlockID="M"/></Element></Children></Element>
        </LMSDataContainerHeader>"""
    head = struct.pack("<IIBI", 0x70, 5 + 2 * len(xml), 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, pixels.nbytes, 0x2A, 1) + "M".encode("utf-16-le")
    Path("in.lif").write_bytes(head + block + pixels.tobytes())
    image = read_image("in.lif")
    stated = {"X": 0.1, "Y": 0.1, "Z": 0.3, "na": 1.3, "index": 1.46, "pinhole": 1, "wavelength": 520}
    assert np.array_equal(image.pixels, pixels) and stated_optics(image) == pytest.approx(stated)
    assert run("deblur", "in.lif", "--psf", "widefield", "-o", "out.ome.tif", *QUICK, "--max-iter", 2) == 0
    assert "try --psf confocal" in capsys.readouterr().err and tifffile.imread("out.ome.tif").shape == pixels.shape


def test_the_positions_of_an_nd2_are_series(monkeypatch):
    """No library writes ND2, so the reader is a stand-in with the attributes of the real one."""
    pixels = np.arange(2 * 3 * 4 * 5, dtype=np.uint16).reshape(2, 3, 4, 5)
    lens = Facts(objectiveNumericalAperture=0.95, immersionRefractiveIndex=1.0, modalityFlags=["laserScanConfocal"])
    dye = Facts(name="a", color=(0, 255, 0, 1.0), emissionLambdaNm=525, excitationLambdaNm=None)
    grid = Facts(axesCalibration=(0.2, 0.2, 1), axesCalibrated=(True, True, False))

    class File:
        sizes, dtype, experiment = {"Z": 2, "P": 3, "Y": 4, "X": 5}, pixels.dtype, []
        metadata = Facts(channels=[Facts(microscope=lens, channel=dye, volume=grid)])
        __init__ = __exit__ = lambda *_: None

        def __enter__(self):
            return self

        def to_dask(self, wrapper):
            return dask.array.from_array(pixels)

    monkeypatch.setattr("recon.io.extra.nd2.ND2File", File)
    Path("in.nd2").write_bytes(b"\xda\xce\xbe\x0a")
    image = read_image("in.nd2", series=2)
    assert image.layout == "ZYX" and np.array_equal(image.pixels, pixels[:, 2]) and is_confocal(image)
    assert stated_optics(image) == {"X": 0.2, "Y": 0.2, "na": 0.95, "index": 1, "wavelength": 525}
    with pytest.raises(ValueError, match="no series 3"):
        read_image("in.nd2", series=3)


def test_without_the_extra_the_error_says_how_to_get_it(monkeypatch, capsys):
    Path("in").mkdir()
    write_image("in/a.fits", PLANE)
    write_image("in/b.tif", PLANE)
    for name in ("c.gif", "d.cr2", "e.txt"):
        Path("in", name).write_text("other")
    monkeypatch.setitem(sys.modules, "astropy", None)
    assert run("denoise", "in", "-o", "out", *QUICK, "--quiet") == 1
    errors = capsys.readouterr().err
    assert "pip install '.[formats]'" in errors and "c.gif, in/d.cr2" in errors and "e.txt" not in errors
    assert Path("out/b.tif").exists()
