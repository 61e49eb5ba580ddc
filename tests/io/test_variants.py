"""Less usual files of the extra's formats. Each is made by the format's own library, or from its specification."""

import gzip
import struct
from pathlib import Path
from types import SimpleNamespace as Facts

import dask.array
import imagecodecs
import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS

import recon
from recon.io import Image, read_image, write_image
from recon.io.acquisition import time_step
from recon.io.extra.boxes import boxes
from tests.app.files.scenes import noisy, photograph, rms, run, volume

PLANE, VOLUME = 3000 * noisy(photograph(24, 32), 0.02), 3000 * noisy(volume((6, 16, 20)), 0.02)
QUICK = "--prior", "tv", "--noise", "gaussian"
ENLARGED = "super-resolve", "--crop", "2:14,4:18", *QUICK


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_solve(monkeypatch):
    monkeypatch.setattr(recon, "denoise", lambda *_, **__: pytest.fail("it was solved first"))


def patch(name, at, content):
    with open(name, "r+b") as file:
        file.seek(at)
        file.write(content)


@pytest.mark.parametrize(
    ("name", "version", "layout"), [("a.mrcs", 0, "TYX"), ("a.mrc", 0, "ZYX"), ("a.mrc", 20140, "TYX")]
)
def test_an_mrc_stack_whose_cell_is_as_deep_as_it_is(name, version, layout):
    with mrcfile.new(name, np.float32(VOLUME)) as file:
        file.header.ispg, file.header.nversion = 0, version
    assert read_image(name).layout == layout


@pytest.mark.parametrize(("flags", "expected"), [(0, 200), (1, -56), (None, -56)])
def test_imod_says_whether_its_bytes_are_signed(flags, expected):
    mrcfile.write("a.mrc", np.full((4, 4), -56, np.int8))
    if flags is not None:
        patch("a.mrc", 152, struct.pack("<ii", 1146047817, flags))
    assert (read_image("a.mrc").pixels == expected).all()


def test_a_stack_of_volumes_is_cropped_along_z():
    mrcfile.write("in.mrc", np.float32([VOLUME, 2 * VOLUME]), voxel_size=(2, 2, 5))
    assert run("denoise", "in.mrc", "-o", "out.mrc", "--crop", "1:5,:,:", *QUICK) == 0
    with mrcfile.open("out.mrc") as out:
        assert out.voxel_size.item() == (2, 2, 5) and rms(out.data, [VOLUME[1:5], 2 * VOLUME[1:5]]) < 150


def test_an_enlarged_mrc_with_no_origin_keeps_its_place():
    mrcfile.write("in.mrc", np.float32(VOLUME), voxel_size=(2, 2, 5))
    assert run(*ENLARGED, "in.mrc", "-o", "out.mrc") == 0
    with mrcfile.open("out.mrc") as out:
        assert out.header.origin.item() == (2 * 3.75, 2 * 1.75, 5 * -0.25) and out.header.nxstart == 0


@pytest.mark.parametrize("name", ["out.mrc", "out.nii"])
def test_axes_that_a_format_lacks_are_refused_first(name, no_solve, capsys):
    write_image("in.tif", Image(np.float32([[PLANE] * 2] * 2), "TCYX"))
    assert run("denoise", "in.tif", "-o", name) == 1 and "cannot hold the axes TCYX" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["a.nii.gz", "a.fits.gz"])
def test_a_gzipped_file_is_checked_to_its_end(name):
    write_image(name, VOLUME)
    assert np.array_equal(read_image(name).pixels, VOLUME)
    assert run("denoise", name, "-o", "out/", *QUICK) == 0
    out = nibabel.load(f"out/{name}").get_fdata().T if "nii" in name else fits.getdata(f"out/{name}")
    assert Path("out", name).read_bytes()[:2] == b"\x1f\x8b" and rms(out, VOLUME) < 100
    Path(name).write_bytes(gzip.compress(gzip.decompress(Path(name).read_bytes()), 0))
    patch(name, 5000, bytes([Path(name).read_bytes()[5000] ^ 1]))
    with pytest.raises(ValueError, match="damaged"):
        read_image(name)


def test_fits_holds_unsigned_64_bit_values():
    fits.writeto("a.fits", values := np.arange(12, dtype=np.uint64).reshape(3, 4))
    assert np.array_equal(read_image("a.fits").pixels, values)


SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 85, "CRVAL2": -2}
CENTRE, MATRIX = {"CRPIX1": 9, "CRPIX2": 12.5}, {(1, 1): -1e-3, (1, 2): 2e-4, (2, 1): 1e-4, (2, 2): 1e-3}


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize(
    "cards",
    [
        CENTRE | {f"PC{i}_{j}": value for (i, j), value in MATRIX.items()},
        CENTRE | {f"CD00{i}00{j}": value for (i, j), value in MATRIX.items()},
        CENTRE | {f"PC00{i}00{j}": value for (i, j), value in MATRIX.items()} | {"CDELT1": 2},
        {"CDELT1": -1e-3, "CDELT2": 2e-3, "CROTA2": 20},
    ],
)
def test_fits_coordinates_move_whatever_cards_are_left_out(cards):
    fits.writeto("in.fits", PLANE, fits.Header(SKY | cards))
    assert run(*ENLARGED, "in.fits", "-o", "out.fits", "--factor", "2,3") == 0
    found = WCS(fits.getheader("out.fits")).all_pix2world(5, 7, 0)
    expected = WCS(fits.getheader("in.fits")).all_pix2world(5.5 / 3 + 3.5, 7.5 / 2 + 1.5, 0)
    np.testing.assert_allclose(found, expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize(("unit", "growth"), [("Jy/pixel", 1), ("count pix-1", 1), ("Jy/beam", 4), ("MJy/sr", 4)])
def test_the_other_parts_of_a_fits_file_follow_its_image(unit, growth):
    flags, cards = np.arange(24 * 32, dtype=np.uint16).reshape(24, 32) + 40000, fits.Header({"BUNIT": unit})
    parts = fits.ImageHDU(PLANE / 10, cards, "ERR"), fits.ImageHDU(flags, name="DQ"), fits.ImageHDU(np.eye(3))
    fits.HDUList([fits.PrimaryHDU(PLANE, cards), *parts]).writeto("in.fits")
    assert np.array_equal(read_image("in.fits", series=2).pixels, flags)
    assert run(*ENLARGED, "in.fits", "-o", "out.fits") == 0
    with fits.open("out.fits") as out:
        assert out[0].data.sum() == pytest.approx(growth * PLANE[2:14, 4:18].sum(), rel=0.01)
        assert np.allclose(out["ERR"].data[::2, 1::2], PLANE[2:14, 4:18] / 40 * growth)
        assert np.array_equal(out["DQ"].data[1::2, ::2], flags[2:14, 4:18]) and out[3].shape == (3, 3)


@pytest.mark.parametrize("kept", [2000, 8000, 9000, 14000])
@pytest.mark.parametrize("name", ["a.fits", "a.mrc", "a.nii"])
def test_a_truncated_file_is_named_so_before_any_solve(name, kept, no_solve, capsys):
    if name == "a.fits":
        fits.HDUList([fits.PrimaryHDU(PLANE.astype("f4")), fits.ImageHDU(PLANE.astype("f4"))]).writeto(name)
    else:
        write_image(name, np.tile(VOLUME, (3, 1, 1)))
    Path(name).write_bytes(Path(name).read_bytes()[:kept])
    assert run("denoise", name, "-o", "out/") == 1 and "truncated" in capsys.readouterr().err


def test_empty_files_fail_a_folder_job(capsys):
    Path("in").mkdir()
    write_image("in/good.tif", PLANE)
    for suffix in (empty := ("czi", "nd2", "lif", "heic", "avif", "nii.gz", "fits.gz")):
        Path(f"in/a{len(suffix)}{suffix[0]}.{suffix}").touch()
    assert run("denoise", "in", "-o", "out", *QUICK) == 1 and Path("out/good.tif").exists()
    assert capsys.readouterr().err.count("the file is empty") == len(empty)


def box(kind, *parts):
    return struct.pack(">I4s", 8 + sum(map(len, parts)), kind) + b"".join(parts)


def rebuilt_avif(pixels, more=b"", size=None):
    """With its pixel data before its description, and with one more property."""
    top = dict(boxes(imagecodecs.avif_encode(pixels, 100, bitspersample=10)))
    meta, start = dict(boxes(top[b"meta"][4:])), box(b"ftyp", top[b"ftyp"])
    own = list(boxes(dict(boxes(meta[b"iprp"]))[b"ipco"]))
    own = [(kind, bytes(4) + struct.pack(">II", *size) if size and kind == b"ispe" else x) for kind, x in own]
    links = bytes([0x80 * (kind == b"av1C") + k for k, (kind, _) in enumerate(own, 1)] + [0x81 + len(own)] * bool(more))
    meta[b"iprp"] = box(b"ipco", *(box(*one) for one in own), more)
    meta[b"iprp"] += box(b"ipma", struct.pack(">IIHB", 0, 1, 1, len(links)), links)
    meta[b"iloc"] = struct.pack(">IBBHHHHII", 0, 0x44, 0, 1, 1, 0, 1, len(start) + 8, len(top[b"mdat"]))
    return start + box(b"mdat", top[b"mdat"]) + box(b"meta", bytes(4), *(box(*one) for one in meta.items()))


def test_an_avif_with_its_pixels_first_and_a_crop():
    pixels = np.random.default_rng(0).integers(0, 1024, (16, 24, 3), np.uint16)
    Path("a.avif").write_bytes(rebuilt_avif(pixels, box(b"clap", struct.pack(">8i", 10, 1, 8, 1, -6, 2, 2, 1))))
    image = read_image("a.avif")
    assert image.bits == 10 and np.array_equal(image.pixels, pixels[6:14, 4:14])


def write_czi(planes):
    czi = pytest.importorskip("pylibCZIrw.czi")
    with czi.create_czi("in.czi") as file:
        for pixels, corner, z in planes:
            file.write(pixels.astype(np.uint16), corner, {"C": 0, "Z": z})


def test_a_czi_whose_slices_start_at_two():
    write_czi((plane, (-7, 30), z) for z, plane in enumerate(VOLUME, 2))
    assert np.array_equal(read_image("in.czi").pixels, VOLUME.astype(np.uint16))


@pytest.mark.parametrize("words", [(), ("--tile", 24)])
@pytest.mark.parametrize("gap", ["slice", "tile"])
def test_what_a_czi_lacks_is_no_measurement(gap, words, capsys):
    y = 2000 + np.random.default_rng(0).normal(0, 100, (5, 32, 32))
    if gap == "slice":
        write_czi((y[z], (0, 0), z) for z in (0, 1, 3, 4))
    else:
        write_czi((y[k], corner, 0) for k, corner in enumerate([(0, 0), (28, 0), (0, 28)]))
    assert run("denoise", "in.czi", "-o", "out.tif", "--prior", "tv", "--weight", 0.005, *words) == 0
    assert "never acquired" in capsys.readouterr().err
    out = tifffile.imread("out.tif")
    missing = out[2] if gap == "slice" else out[32:, 32:]
    assert not missing.any() and np.count_nonzero(out == 0) == missing.size and abs(out[out > 0] - 2000.0).max() < 50


def write_lif(pixels, sizes, bits=16, flim=False):
    """``sizes`` has the length of each axis by Leica's number for it, from X on."""
    strides = 2 * np.cumprod([1, *sizes.values()])
    dimensions = "".join(
        f'<DimensionDescription DimID="{i}" NumberOfElements="{n}" Origin="0" Length="{(n - 1) * 1e-7}" Unit="m" '
        f'BitInc="0" BytesInc="{stride}"/>'
        for (i, n), stride in zip(sizes.items(), strides, strict=False)
    )
    other = '<Element Name="decay"><Data><SingleMoleculeDetection IsImage="true"/></Data></Element>' * flim
    xml = f"""<LMSDataContainerHeader Version="2"><Element Name="all"><Children>{other}<Element Name="cell"><Data>
        <Image><ImageDescription><Channels><ChannelDescription DataType="0" ChannelTag="0" Resolution="{bits}" Min="0"
        Max="{2**bits - 1}" NameOfMeasuredQuantity="" Unit="" LUTName="Green" IsLUTInverted="0" BytesInc="0"
        BitInc="0"/></Channels><Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>
        <Memory Size="{pixels.nbytes}" MemoryBlockID="M"/></Element></Children></Element></LMSDataContainerHeader>"""
    head = struct.pack("<IIBI", 0x70, 5 + 2 * len(xml), 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, pixels.nbytes, 0x2A, 1) + "M".encode("utf-16-le")
    Path("in.lif").write_bytes(head + block + pixels.tobytes())


def test_a_twelve_bit_tile_scan_beside_flim_data(capsys):
    write_lif(pixels := VOLUME.astype("<u2"), {1: 20, 2: 16, 10: 6}, bits=12, flim=True)
    with pytest.warns(UserWarning, match="FLIM"):
        np.testing.assert_allclose(read_image("in.lif").to_float(), pixels / 4095, rtol=1e-6)
    assert run("denoise", "in.lif", "-o", "out/", *QUICK) == 0
    with tifffile.TiffFile("out/in.ome.tif") as out:
        assert out.is_ome and 'SignificantBits="12"' in out.ome_metadata and rms(out.asarray(), pixels) < 100
    assert read_image("out/in.ome.tif").pixel_size == pytest.approx({"X": 0.1, "Y": 0.1})


@pytest.mark.parametrize("name", ["in.czi", "in.avif", "in.lif", "in.mrc"])
def test_a_small_file_that_claims_to_be_huge(name, no_solve, capsys):
    if name == "in.czi":
        write_czi([(PLANE, (0, 0), 0), (PLANE, (90000, 90000), 0)])
    elif name == "in.avif":
        Path(name).write_bytes(rebuilt_avif(np.zeros((16, 24, 3), np.uint16), size=(12000, 12000)))
    elif name == "in.lif":
        write_lif(PLANE.astype("<u2"), {1: 90000, 2: 90000})
    else:
        write_image(name, PLANE)
        patch(name, 0, struct.pack("<ii", 90000, 90000))
    assert run("denoise", name, "-o", "out.tif") == 1
    assert ("truncated" if name[3:] in ("lif", "mrc") else "damaged") in capsys.readouterr().err


@pytest.mark.parametrize("stated", [0, 250])
def test_a_colour_nd2_of_twelve_bits_that_ran_late(stated, monkeypatch):
    """No library writes ND2, so the reader is a stand-in with the attributes of the real one."""
    stored = np.arange(3 * 4 * 5 * 3, dtype=np.uint16).reshape(3, 4, 5, 3)
    lens = Facts(objectiveNumericalAperture=None, immersionRefractiveIndex=None, modalityFlags=[])
    dye = Facts(name="a", color=(0, 255, 0, 1.0), emissionLambdaNm=None, excitationLambdaNm=None)
    grid = Facts(axesCalibration=(1, 1, 1), axesCalibrated=(False,) * 3)

    class File:
        sizes, dtype, loop_indices = {"T": 3, "Y": 4, "X": 5, "S": 3}, stored.dtype, [{"T": t} for t in range(3)]
        experiment = [Facts(type="TimeLoop", parameters=Facts(periodMs=100, periodDiff=Facts(avg=stated)))]
        metadata = Facts(channels=[Facts(microscope=lens, channel=dye, volume=grid)])
        attributes = Facts(bitsPerComponentSignificant=12)
        __init__ = __exit__ = lambda *_: None

        def __enter__(self):
            return self

        def to_dask(self, wrapper):
            return dask.array.from_array(stored)

        def frame_metadata(self, index):
            return Facts(channels=[Facts(time=Facts(relativeTimeMs=40 + 250 * index))])

    monkeypatch.setattr("recon.io.extra.nd2.ND2File", File)
    Path("in.nd2").write_bytes(b"\xda\xce\xbe\x0a")
    image = read_image("in.nd2")
    assert np.allclose(image.to_float(), stored[..., ::-1] / 4095) and time_step(image) == 0.25
