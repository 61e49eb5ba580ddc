"""The picture that a notebook shows for a result."""

import base64
import html
import io
from typing import Any

import numpy as np

_SIDE = 768  # pixels; a larger picture is reduced, so that the notebook's file stays small


class Pictured:
    """For a class with an ``image``. A volume or a batch is shown by its middle plane."""

    image: Any

    def _repr_png_(self) -> bytes:
        from PIL import Image

        plane = np.nan_to_num(_plane(self.image), posinf=0, neginf=0)
        low, high = np.percentile(plane, (0.1, 99.9))
        if not (low > -0.25 and 0.25 < high < 1.25):  # not on the scale 0 to 1, or too dark to see on it
            plane = (plane - low) / (high - low or 1)
        picture = Image.fromarray(np.rint(255 * plane.clip(0, 1)).astype(np.uint8))
        picture.thumbnail((_SIDE, _SIDE))
        picture.save(stored := io.BytesIO(), "PNG")
        return stored.getvalue()

    def _repr_html_(self) -> str:
        source = "data:image/png;base64," + base64.b64encode(self._repr_png_()).decode()
        return f'<img alt="The restored image" src="{source}"><p><code>{html.escape(repr(self))}</code></p>'


def _plane(image: Any) -> np.ndarray:
    """As (Y, X) or (Y, X, 3). Colours are where the tasks expect them: last in an array, third last in a tensor."""
    is_array = isinstance(image, np.ndarray)
    image = abs(image) if "complex" in str(image.dtype) else image
    if not is_array and image.ndim > 2 and image.shape[-3] == 3:
        image = image.movedim(-3, -1)
    elif image.ndim > 2 and image.shape[-1] <= 4 < image.shape[-3] and image.shape[-1] != 3:
        image = image[..., 0]
    kept = 3 if image.ndim > 2 and image.shape[-1] == 3 else 2
    image = image[tuple(length // 2 for length in image.shape[:-kept])]
    return (image if is_array else image.detach().cpu().double().numpy()).astype(np.float64)
