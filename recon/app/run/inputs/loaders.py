"""Files for torchvision's datasets. Their own loader makes 8-bit RGB of anything, which turns a 16-bit file white."""

from pathlib import Path
from typing import Any

import numpy as np

from recon.io import Image, read_image
from recon.io.formats import sniff


def load_file(path: str | Path, transformed: bool, as_rgb: bool) -> Any:
    """An ``Image``, or what a transform takes: Pillow's image if that holds it, and otherwise a float tensor."""
    import torch
    from PIL import Image as Pillow

    image = read_image(path) if sniff(Path(path)) else _read_other(path)
    is_plain = image.pixels.dtype == np.uint8 and image.bits is None and image.layout in ("YX", "YXS")
    if is_plain and (transformed or as_rgb):
        picture = Pillow.fromarray(image.pixels)
        if picture.mode == "RGBA":  # four colours are CMYK
            picture = Pillow.frombytes("CMYK", picture.size, picture.tobytes())
        return picture.convert("RGB") if as_rgb or picture.mode == "CMYK" else picture
    if not transformed:
        return image
    if image.layout not in ("YX", "YXS"):
        raise ValueError(f"torchvision's transforms take one plane, but {path} has the axes {image.layout}")
    return torch.from_numpy(np.atleast_3d(image.to_float())).movedim(-1, 0)


def _read_other(path: str | Path) -> Image:
    """Such as PPM and PGM. Pillow gives a 16-bit grey one as 32-bit integers."""
    from PIL import Image as Pillow

    with Pillow.open(path) as picture:
        deep = picture.mode == "I" and picture.format == "PPM"
        pixels = np.asarray(picture if picture.mode[0] in "LIF" and picture.mode != "LA" else picture.convert("RGB"))
    return Image(pixels.astype(np.uint16) if deep else pixels, "YXS"[: pixels.ndim])
