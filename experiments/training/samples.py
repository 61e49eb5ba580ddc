"""Pairs of a scene and a noise, and what there is to know of that noise."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage
from torch import Tensor

from experiments.training import noises
from experiments.training.drawings import log_uniform
from experiments.training.noises import Noisy
from recon.kernels.frame_basis import dct_matrix

Odds = Mapping[Callable[[np.ndarray, Generator], Noisy], float]
_FAINT = ("stars", "spots", "cells", "stains")  # these are mostly seen by counting photons
_COUNTING: Odds = {noises.photons: 6, noises.interpolated: 3}  # and so have these noises more often, by this factor
_DCT = np.kron(dct_matrix(8), dct_matrix(8)).astype(np.float32)


def degraded(name: str, x: np.ndarray, rng: Generator, odds: Odds) -> Noisy:
    """``name`` is that of the drawing, or empty for a photograph."""
    chances = np.array([odds[kind] * (_COUNTING.get(kind, 1) if name in _FAINT else 1) for kind in odds])
    kind = list(odds)[rng.choice(len(odds), p=chances / chances.sum())]
    processed = kind in (noises.camera, noises.mosaic)
    if not name and rng.random() < (0.7 if processed else 0.15):  # a camera's own pixels are softer than these
        x = ndimage.gaussian_filter(x, log_uniform(rng, 0.4, 2.5), axes=(0, 1))
    if x.shape[2] == 3 and name != "stains" and rng.random() < (0.15 if processed else 0.6):
        x = x @ np.array([[0.299], [0.587], [0.114]], np.float32)
    return kind(np.ascontiguousarray(x), rng)


def planes(picture: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(np.moveaxis(picture, -1, 0), np.float32))


def spectrum_of(noise: Tensor) -> np.ndarray:
    """The mean square of each DCT coefficient of each decorrelated channel, over patches that lie off JPEG's grid."""
    patches = noise.unfold(1, 8, 5).unfold(2, 8, 5).reshape(len(noise), -1, 64).numpy()
    mixed = np.tensordot(dct_matrix(len(noise)).astype(np.float32), patches @ _DCT.T, 1)
    return np.square(mixed).mean(1)
