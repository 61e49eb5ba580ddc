import imagecodecs
import numpy as np
import PIL.Image
import PIL.ImageOps
import pytest
import tifffile

from recon.io import Image, read_image, write_image
from tests.io.samples import PROFILE, noise, png_bytes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
KINDS = {1: 0, 2: 4, 3: 2, 4: 6}


@pytest.mark.parametrize("interlaced", [False, True])
@pytest.mark.parametrize(("bits", "count"), [(1, 1), (2, 1), (4, 1), *((b, c) for b in (8, 16) for c in KINDS)])
def test_png_keeps_every_depth(tmp_path, bits, count, interlaced, caplog):
    samples = noise((9, 13, count), "uint16", bits)
    (tmp_path / "a.png").write_bytes(png_bytes(samples, bits, KINDS[count], interlaced))
    image = read_image(tmp_path / "a.png")
    colour = samples[..., :3] if count > 2 else samples[..., 0]
    np.testing.assert_allclose(image.to_float(), colour / (2**bits - 1), atol=1e-7)
    assert np.array_equal(image.alpha, samples[..., -1] if count % 2 == 0 else None)
    write_image(tmp_path / "b.png", image.from_float(image.to_float()))
    before, after = (tmp_path / "a.png").read_bytes(), (tmp_path / "b.png").read_bytes()
    assert after[16:26] == before[16:26]  # size, depth and colour type
    assert not caplog.records
    assert np.array_equal(imagecodecs.png_decode(after), imagecodecs.png_decode(before))


def test_palette_and_its_transparency_are_expanded(tmp_path):
    indices, palette = noise((5, 7, 1), bits=2), noise((4, 3))
    chunks = [(b"PLTE", palette.tobytes()), (b"tRNS", bytes([0, 90]))]
    (tmp_path / "a.png").write_bytes(png_bytes(indices, 2, 3, chunks=chunks))
    image = read_image(tmp_path / "a.png")
    assert np.array_equal(image.pixels, palette[indices[..., 0]])
    assert np.array_equal(image.alpha, np.array([0, 90, 255, 255])[indices[..., 0]])


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp", "tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_images_come_out_upright(tmp_path, suffix, orientation):
    exif = PIL.Image.Exif()
    exif.update({274: orientation, 271: "Maker"})
    PIL.Image.fromarray(noise((8, 16, 3))).save(tmp_path / f"a.{suffix}", exif=exif)
    with PIL.Image.open(tmp_path / f"a.{suffix}") as picture:
        expected = np.array(PIL.ImageOps.exif_transpose(picture))
    write_image(tmp_path / "b.png", read_image(tmp_path / f"a.{suffix}"))
    with PIL.Image.open(tmp_path / "b.png") as picture:
        assert np.array_equal(picture, expected)
        assert picture.getexif().get(274, 1) == 1
        assert suffix == "tif" or picture.getexif()[271] == "Maker"


@pytest.mark.parametrize(
    ("name", "mode", "options"),
    [
        ("a.jpg", "RGB", {"progressive": True}),
        ("a.jpg", "CMYK", {}),
        ("a.jpg", "L", {}),
        ("a.bmp", "RGB", {}),
        ("a.bmp", "L", {}),
        ("a.bmp", "1", {}),
        ("a.webp", "RGBA", {"lossless": True}),
    ],
)
def test_pillow_formats_are_known_by_content(tmp_path, name, mode, options):
    ramp = np.add.outer(np.arange(24), np.arange(32))[..., None] * np.array([1, 2, 3, 4])
    PIL.Image.fromarray(ramp.astype(np.uint8)).convert(mode).save(tmp_path / name, **options)
    (tmp_path / name).rename(tmp_path / "misnamed.tif")
    write_image(tmp_path / name, read_image(tmp_path / "misnamed.tif"))
    with PIL.Image.open(tmp_path / "misnamed.tif") as before, PIL.Image.open(tmp_path / name) as after:
        assert (after.mode, after.format) == (mode, before.format)
        np.testing.assert_allclose(np.array(after, int), np.array(before, int), atol=4 if name == "a.jpg" else 0)


@pytest.mark.parametrize("source", ["png", "jpg", "tif"])
@pytest.mark.parametrize("target", ["png", "jpg", "tif"])
def test_profile_and_density_cross_formats(tmp_path, source, target):
    PIL.Image.fromarray(noise((8, 8, 3))).save(tmp_path / f"a.{source}", icc_profile=PROFILE, dpi=(300, 150))
    write_image(tmp_path / f"b.{target}", read_image(tmp_path / f"a.{source}"))
    with PIL.Image.open(tmp_path / f"b.{target}") as picture:
        assert picture.info["icc_profile"] == PROFILE
        assert [float(value) for value in picture.info["dpi"]] == pytest.approx([300, 150], abs=0.05)


@pytest.mark.parametrize(
    ("name", "image", "notice"),
    [
        ("a.jpg", Image(noise((4, 4)), "YX", alpha=noise((4, 4))), "alpha"),
        ("a.bmp", Image(noise((4, 4, 3)), "YXS", profile=PROFILE), "colour profile"),
        ("a.webp", Image(noise((4, 4, 3)), "YXS", pixel_size={"X": 1, "Y": 1}, unit="µm"), "pixel size"),
        ("a.npy", Image(noise((2, 4, 4)), "TYX"), "axis names"),
        ("a.jpg", Image(noise((4, 4), "uint16"), "YX"), "16-bit unsigned .* 8 bits"),
        ("a.png", Image(noise((4, 4, 4)), "YXS"), "CMYK"),
    ],
)
def test_what_a_format_cannot_hold_is_said(tmp_path, name, image, notice):
    with pytest.warns(UserWarning, match=notice):
        write_image(tmp_path / name, image)


def test_floats_stay_floats_or_are_clipped_aloud(tmp_path):
    values = np.array([[-0.5, 0.25], [1.0, 3.0]], np.float32)
    write_image(tmp_path / "a.tif", values)
    assert np.array_equal(tifffile.imread(tmp_path / "a.tif"), values)
    with pytest.warns(UserWarning, match="32-bit float"), pytest.warns(UserWarning, match="2 of 4 values"):
        write_image(tmp_path / "a.png", values)
    assert imagecodecs.imread(tmp_path / "a.png").tolist() == [[0, 16384], [65535, 65535]]


def test_premultiplied_alpha_is_divided_out_for_png(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.full((5, 5, 4), (10, 20, 30, 51), np.uint8), extrasamples=["assocalpha"])
    write_image(tmp_path / "a.png", read_image(tmp_path / "a.tif"))
    assert imagecodecs.imread(tmp_path / "a.png")[0, 0].tolist() == [50, 100, 150, 51]


def test_a_stack_does_not_go_into_a_png(tmp_path):
    with pytest.raises(ValueError, match="one plane"):
        write_image(tmp_path / "a.png", noise((3, 8, 8)))
    assert not list(tmp_path.iterdir())
