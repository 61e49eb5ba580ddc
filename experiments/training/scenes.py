"""Clean patches to train on: cut from photographs and from drawings, as they are, resized or blurred."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import ndimage

from experiments.training.drawings import DRAWINGS, log_uniform

_SIDE = 192  # of a drawing
_ZOOMS = (1, 0.7, 0.5)  # of each photograph


def _resized(picture: np.ndarray, zoom: float, method: Image.Resampling) -> np.ndarray:
    size = round(zoom * picture.shape[1]), round(zoom * picture.shape[0])
    planes = [Image.fromarray(plane).resize(size, method) for plane in np.moveaxis(picture.astype(np.float32), -1, 0)]
    return np.stack(list(map(np.asarray, planes)), -1).clip(0)


def drawing(name: str, rng: Generator, side: int) -> np.ndarray:
    """(H, W, 1) or (H, W, 3), with sides of at least two thirds of ``side``."""
    picture, draw = np.atleast_3d(DRAWINGS[name](rng, side)), rng.random()
    if draw < 0.2:
        method = rng.choice([Image.Resampling.NEAREST, Image.Resampling.BILINEAR, Image.Resampling.LANCZOS])
        picture = _resized(picture, rng.uniform(0.67, 1.5), method)
    elif draw < 0.4:
        picture = ndimage.gaussian_filter(picture, log_uniform(rng, 0.4, 2), axes=(0, 1))
    return picture.astype(np.float32)


class Scenes:
    def __init__(self, folder: Path, rng: Generator, drawings: int, odds: Mapping[str, float]) -> None:
        """``odds`` says how often each kind of drawing comes up."""
        paths = sorted(path for path in folder.iterdir() if path.suffix.lower() in Image.registered_extensions())
        if not paths:
            raise ValueError(f"{folder} holds no photographs")
        self._photographs = []
        for path in paths:
            picture = Image.open(path).convert("RGB")
            for zoom in _ZOOMS:
                size = round(zoom * picture.width), round(zoom * picture.height)
                self._photographs.append(np.asarray(picture.resize(size, Image.Resampling.LANCZOS)))
        names = rng.choice(list(odds), drawings, p=np.divide(list(odds.values()), sum(odds.values())))
        self._drawings = [(str(name), drawing(name, rng, _SIDE)) for name in names]

    def photograph(self, rng: Generator, side: int) -> np.ndarray:
        """Most of a photograph is plain, and teaches little."""
        pictures = [self._photographs[index] for index in rng.integers(len(self._photographs), size=2)]
        patch = max((_cut(picture, rng, side) for picture in pictures), key=lambda patch: patch[::4, ::4, 1].std())
        patch = (patch[..., rng.permutation(3)] if rng.random() < 0.3 else patch) / np.float32(255)
        return patch ** np.float32(log_uniform(rng, 0.6, 1.6)) if rng.random() < 0.5 else patch

    def texture(self, rng: Generator, side: int) -> np.ndarray:
        """A part of a photograph with no plain area, in which noise could show."""
        patches = (self.photograph(rng, side) for _ in range(5))
        return max(patches, key=lambda patch: np.median(abs(np.diff(patch[::4, :, 1]))))

    def drawing(self, rng: Generator, side: int) -> tuple[str, np.ndarray]:
        name, picture = self._drawings[rng.integers(len(self._drawings))]
        return name, _cut(picture, rng, side)


def _cut(picture: np.ndarray, rng: Generator, side: int) -> np.ndarray:
    if min(picture.shape[:2]) < side:
        picture = np.pad(picture, [*((0, max(side - length, 0)) for length in picture.shape[:2]), (0, 0)], "symmetric")
    top, left = (rng.integers(length - side + 1) for length in picture.shape[:2])
    patch = picture[top : top + side, left : left + side][:: rng.choice([1, -1]), :: rng.choice([1, -1])]
    return patch.swapaxes(0, 1) if rng.random() < 0.5 else patch
