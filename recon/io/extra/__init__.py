"""The formats of the optional extra ``formats``. Each has a file here, and a library does its decoding."""

import sys
from importlib import import_module
from typing import Any

#: For each format, its file here and the library that it needs.
FORMATS = {
    "FITS": ("fits", "astropy"),
    "MRC": ("mrc", "mrcfile"),
    "NIfTI": ("nifti", "nibabel"),
    "HEIC": ("heic", "pi_heif"),
    "AVIF": ("avif", "PIL._avif"),
    "CZI": ("czi", "pylibCZIrw"),
    "ND2": ("nd2", "nd2"),
    "LIF": ("lif", "liffile"),
}


def module_for(format: str) -> Any:
    """It has ``open_file(path, series)``, and ``write(path, image, name)`` if the format is written too.

    It may have ``check(header)``, which refuses an image that cannot be written.
    """
    name, library = FORMATS[format]
    try:
        import_module(library)
    except ImportError as error:
        if format == "CZI" and sys.version_info >= (3, 14):
            raise ImportError("CZI files need pylibCZIrw, which the extra installs only up to Python 3.13") from error
        raise ImportError(
            f"{format} files need an extra: run pip install '.[formats]' in recon's source folder"
        ) from error
    return import_module(f"{__name__}.{name}")
