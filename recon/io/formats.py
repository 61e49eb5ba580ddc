"""Tell formats apart: by content when reading, by suffix when writing."""

import mimetypes
import os
import re
import zlib
from contextlib import suppress
from pathlib import Path

SUFFIXES = {
    ".png": "PNG",
    **dict.fromkeys((".jpg", ".jpeg", ".jpe", ".jfif"), "JPEG"),
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8"), "TIFF"),
    ".bmp": "BMP",
    ".webp": "WebP",
    ".npy": "NPY",
    ".zarr": "Zarr",
    **dict.fromkeys((".fits", ".fit", ".fts", ".fits.gz"), "FITS"),
    **dict.fromkeys((".mrc", ".map", ".mrcs", ".rec"), "MRC"),
    **dict.fromkeys((".nii", ".nii.gz"), "NIfTI"),
}
#: The formats that are only read, and the suffix that they are written with.
READ_ONLY = dict.fromkeys(("HEIC", "AVIF"), ".png") | dict.fromkeys(("CZI", "ND2", "LIF"), ".ome.tif")
# Most of these begin as TIFF does, but a TIFF reader finds only their preview.
CAMERA_RAW = {
    ".3fr",
    ".arw",
    ".cr2",
    ".cr3",
    ".dng",
    ".erf",
    ".iiq",
    ".nef",
    ".nrw",
    ".orf",
    ".pef",
    ".raf",
    ".rw2",
    ".sr2",
    ".srw",
}

_SIGNATURES = {
    "PNG": rb"\x89PNG\r\n\x1a\n",
    "JPEG": rb"\xff\xd8\xff",
    "TIFF": rb"II[*+]\x00|MM\x00[*+]",
    "BMP": rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\x00\x00\x00",
    "WebP": rb"RIFF.{4}WEBP",
    "NPY": rb"\x93NUMPY",
    "FITS": rb"SIMPLE  = +T",
    "MRC": rb".{208}MAP[ \x00]",
    "NIfTI": rb".{344}n\+1\x00|.{4}n\+2\x00",
    "AVIF": rb".{4}ftyp(.{4}){0,8}avi[fs]",
    "HEIC": rb".{4}ftyp(.{4}){0,8}he[iv][cxms]",
    "CZI": rb"ZISRAWFILE",
    "ND2": rb"\xda\xce\xbe\x0a",
    "LIF": rb"\x70\x00\x00\x00.{4}\x2a.{4}<\x00",
}


def sniff(path: Path) -> str | None:
    """The format of what ``path`` holds, or None if it is no image that can be read."""
    if path.is_dir():
        return "Zarr" if any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup")) else None
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file")
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start, names = file.read(1024), list(_SIGNATURES)
    if start.startswith(b"\x1f\x8b"):
        with suppress(zlib.error):
            start, names = zlib.decompressobj(wbits=31).decompress(start, 1024), ["NIfTI", "FITS"]
    return next((name for name in names if re.match(_SIGNATURES[name], start, re.DOTALL)), None)


def suffix_of(path: Path) -> str:
    """In lower case. That of a gzipped NIfTI or FITS file has two parts."""
    return next((end for end in (".nii.gz", ".fits.gz") if path.name.lower().endswith(end)), path.suffix.lower())


def format_for(path: Path) -> str:
    """The format that the suffix of ``path`` asks for."""
    try:
        return SUFFIXES[suffix_of(path)]
    except KeyError:
        known = ".png, .jpg, .tif, .bmp, .webp, .npy, .zarr, .fits, .mrc or .nii"
        raise ValueError(
            f"cannot tell a format that is written from the name {path.name!r}; end it in {known}"
        ) from None


def list_images(folder: str | os.PathLike[str]) -> list[Path]:
    """The images directly in ``folder``, sorted by name, without hidden files.

    A file with an image's suffix is listed whatever it holds, so that a damaged one is reported when it is read.
    """
    folder = Path(folder)
    if not folder.is_dir():
        raise (NotADirectoryError if folder.exists() else FileNotFoundError)(f"{folder}: no such folder")
    return sorted(path for path in folder.iterdir() if not path.name.startswith(".") and _is_image(path))


def is_picture(path: Path) -> bool:
    """Whether its name says so, whether or not it can be read."""
    return path.suffix.lower() in CAMERA_RAW or (mimetypes.guess_type(path.name)[0] or "").startswith("image/")


def _is_image(path: Path) -> bool:
    suffix = suffix_of(path)
    if suffix in CAMERA_RAW:
        return False
    is_known = suffix in SUFFIXES or suffix[1:].upper() in (*READ_ONLY, "HEIF")
    if is_known and suffix not in (".map", ".rec", ".fit") and not path.is_dir():  # those have other uses too
        return True
    try:
        return sniff(path) is not None
    except OSError:
        return False
