"""Tell formats apart: by content when reading, by suffix when writing."""

import os
import re
from pathlib import Path

SUFFIXES = {
    ".png": "PNG",
    **dict.fromkeys((".jpg", ".jpeg", ".jpe", ".jfif"), "JPEG"),
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8"), "TIFF"),
    ".bmp": "BMP",
    ".webp": "WebP",
    ".npy": "NPY",
    ".zarr": "Zarr",
}
# These begin as TIFF does, but a TIFF reader finds only their preview.
CAMERA_RAW = {".3fr", ".arw", ".cr2", ".dng", ".erf", ".iiq", ".nef", ".nrw", ".pef", ".sr2", ".srw"}

_SIGNATURES = {
    "PNG": rb"\x89PNG\r\n\x1a\n",
    "JPEG": rb"\xff\xd8\xff",
    "TIFF": rb"II[*+]\x00|MM\x00[*+]",
    "BMP": rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\x00\x00\x00",
    "WebP": rb"RIFF.{4}WEBP",
    "NPY": rb"\x93NUMPY",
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
        start = file.read(32)
    return next((name for name, pattern in _SIGNATURES.items() if re.match(pattern, start, re.DOTALL)), None)


def format_for(path: Path) -> str:
    """The format that the suffix of ``path`` asks for."""
    try:
        return SUFFIXES[path.suffix.lower()]
    except KeyError:
        raise ValueError(
            f"cannot tell a format from the name {path.name!r}; end it in .png, .jpg, .tif, .bmp, .webp, .npy or .zarr"
        ) from None


def list_images(folder: str | os.PathLike[str]) -> list[Path]:
    """The images directly in ``folder``, sorted by name, without hidden files.

    A file with an image's suffix is listed whatever it holds, so that a damaged one is reported when it is read.
    """
    folder = Path(folder)
    if not folder.is_dir():
        raise (NotADirectoryError if folder.exists() else FileNotFoundError)(f"{folder}: no such folder")
    return sorted(path for path in folder.iterdir() if not path.name.startswith(".") and _is_image(path))


def _is_image(path: Path) -> bool:
    suffix = path.suffix.lower()
    if suffix in CAMERA_RAW:
        return False
    if suffix in SUFFIXES and not path.is_dir():
        return True
    try:
        return sniff(path) is not None
    except OSError:
        return False
