"""Draw the warning of docs/guides/noise.md: ``python -m experiments.faint_objects``."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage
from skimage import transform

import recon

_SIDE, _NOISE, _WINDOW = 192, 30.0, (-60, 140)  # the last two in Hounsfield units
_STRONGER = 1.6


def phantom() -> np.ndarray:
    """Discs that grow fainter to the right, and smaller downward."""
    rows, columns = np.indices((_SIDE, _SIDE))
    picture = np.full((_SIDE, _SIDE), 40.0)
    for row, radius in enumerate((10, 6, 4, 2.5)):
        for column, contrast in enumerate((80, 40, 25, 15)):
            picture += contrast * (np.hypot(rows - 33 - 42 * row, columns - 33 - 42 * column) < radius)
    return ndimage.gaussian_filter(picture, 0.7)


def scanner_noise() -> np.ndarray:
    """The filtered back-projection of noise that is strongest in the views through the body's widest part."""
    angles = np.arange(360) / 2
    views = np.random.default_rng(0).standard_normal((_SIDE * 3 // 2, 360)) * (1 + 2 * np.sin(np.radians(angles)) ** 4)
    noise = transform.iradon(views, angles, _SIDE, filter_name="cosine", circle=False)
    return _NOISE * noise / noise.std()


def main() -> None:
    truth = phantom()
    y = truth + scanner_noise()
    panels = {"Truth": truth, "Noisy": y, "Default": recon.denoise(y).image}
    panels[f"strength={_STRONGER}"] = recon.denoise(y, strength=_STRONGER).image
    figure = Figure((10, 2.8), layout="constrained")
    for axes, (title, picture) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(picture, "gray", vmin=_WINDOW[0], vmax=_WINDOW[1])
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(Path("docs/images/faint_objects.jpg"), dpi=110)


if __name__ == "__main__":
    main()
