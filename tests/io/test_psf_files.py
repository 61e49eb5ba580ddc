import numpy as np
import PIL.Image
import pytest
import tifffile

from recon.io import read_mask, read_psf

PSF = [[0, 0.125, -0.01], [0.25, 1, 2e-5]]
COMMAS = "0,0.125,-0.01\n0.25,1,2e-5\n"
EUROPEAN = "0;0,125;-0,01\r\n0,25;1;2E-05\r\n"


@pytest.mark.parametrize(
    "data",
    [
        COMMAS.encode(),
        COMMAS.encode("utf-8-sig"),
        COMMAS.replace(",", ", ").replace("\n", "\r").encode(),
        COMMAS.replace(",", "   ").replace("-", "\N{MINUS SIGN}").encode("utf-16-be"),
        COMMAS.replace(",", "\t").encode("utf-16"),
        f"# measured\n\nPSF 2 x 3,,\nleft,centre,right\n,,\n{COMMAS}\n,,\n".encode(),
        f"sep=;\r\nUnschärfe 1;;\r\n{EUROPEAN}".encode("cp1252"),
        f"Kernel 1\n{EUROPEAN}".replace(";", " ").encode(),
        f"```\n{COMMAS}```".replace("0.25", "０．２５").encode(),
        EUROPEAN.replace(";", "\t").encode("utf-16"),
        b'0,"0,125","-0,01"\n"0,25",1,"2e-5"',
        b",0,12.5%,-1%,\n,25%,100%,0.002%,\n",
    ],
)
def test_text_as_people_save_it(tmp_path, data):
    (tmp_path / "psf.csv").write_bytes(data)
    np.testing.assert_allclose(read_psf(tmp_path / "psf.csv"), PSF, rtol=1e-15)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,25\n0,5\n0,25", "one value or two"),
        ("0,05,0,9,0,05", "between and within"),
        ("12;1,234;12", "thousands"),
        ("12;1.234;12", "thousands"),
        ("0.5;0,25", "one decimal mark"),
        ("1 2 1\n2 4\n", "line 2 has 2 values"),
        ("1,,1\n2,4,2", "line 1 has an empty cell"),
        ("O.1 0.2 0.1\n0.2 0.4 0.2", "line 1 has 'O.1'"),
        ("0.1 0.2 #DIV/0!\n0.2 0.4 #DIV/0!", "line 1 has '#DIV/0!'"),
        (",0,1,2\n0,0.1,0.2,0.1", "column numbers"),
        ("0,1,2\n0.1,0.2,0.1", "column numbers"),
        ("120\t1 250\n120\t1 250", "line 1 has '1 250'"),
        ("1 nan 1", "NaN"),
        ("1 -1", "sums to zero"),
        ("", "no rows"),
    ],
)
def test_doubt_is_an_error_that_names_its_cause(tmp_path, text, cause):
    (tmp_path / "psf.txt").write_text(text)
    with pytest.raises(ValueError, match=f"psf.txt: .*{cause}"):
        read_psf(tmp_path / "psf.txt")


def test_psfs_from_images_and_arrays(tmp_path):
    grey = np.array([[0, 51, 0], [102, 255, 0]], np.uint8)
    PIL.Image.fromarray(grey).convert("RGBA").save(tmp_path / "a.png")
    np.testing.assert_allclose(read_psf(tmp_path / "a.png"), grey / 255, atol=1e-7)
    volume = np.arange(27.0).reshape(3, 3, 3)
    np.save(tmp_path / "a.npy", volume)
    tifffile.imwrite(tmp_path / "a.tif", volume, photometric="minisblack")
    assert np.array_equal(read_psf(tmp_path / "a.npy"), volume)
    assert np.array_equal(read_psf(tmp_path / "a.tif"), volume)
    PIL.Image.new("RGB", (3, 3), "red").save(tmp_path / "red.png")
    with pytest.raises(ValueError, match="colour"):
        read_psf(tmp_path / "red.png")


def test_masks(tmp_path):
    mask = np.array([[True, False, True], [False, False, True]])
    PIL.Image.fromarray(mask).save(tmp_path / "a.png")
    (tmp_path / "a.csv").write_text("TRUE;FALSE;TRUE\nFALSE;FALSE;TRUE")
    assert np.array_equal(read_mask(tmp_path / "a.png"), mask)
    assert np.array_equal(read_mask(tmp_path / "a.csv"), mask)
    (tmp_path / "soft.txt").write_text("0 0.5 1")
    with pytest.raises(ValueError, match="threshold"):
        read_mask(tmp_path / "soft.txt")
