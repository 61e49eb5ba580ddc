"""Noise that lies on few frequencies of the whole frame: stripes, offsets that drift along a line, and ripples.

The pattern is the Wiener estimate in the frame's cosine basis. It is taken from the steps between pixels, each weighted
by how plain the picture is there, so that edges and texture do not pass for it. Stripes and ripples differ only in the
frequencies at which it is expected.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from recon.estimate.capture import filled
from recon.estimate.ripples import ripples_in
from recon.noise import Noise

_ROUNDS = 6
_SMALLEST = 8  # side of a plane
MEDIAN_SQUARE = 0.455  # of a standard normal number
_ON_AXES = 3.0  # upright and level edges give a picture this much more power on the axes than beside them
_PLAIN = 14.0  # a step counts a quarter where the steps around it have this many times their usual power


def patterns(images: Tensor, observed: Tensor | None, models: Sequence[Noise]) -> Tensor:
    """What to take from the observed pixels of (batch, channel, *space), with a model for each image."""
    kinds = [(*model.traits.stripes, model.traits.ripple) for model in models]
    if not np.any(kinds) or min(images.shape[-2:]) < _SMALLEST:
        return images.new_zeros(1)
    values = (images if observed is None else filled(images, observed)).cpu().numpy()
    counts = ~_is_flat(values) & (True if observed is None else observed.cpu().numpy())
    found = np.zeros_like(values)
    for at in np.ndindex(values.shape[:-2]):
        if any(kinds[at[0]]):
            found[at] = counts[at] * _pattern(values[at], counts[at], *map(bool, kinds[at[0]]))
    return torch.from_numpy(found).to(images.device)


def _is_flat(values: np.ndarray) -> np.ndarray:
    """The pixels in a constant square of 2×2. A ground or a saturated area has no pattern on it."""
    corner = values[..., :-1, :-1]
    squares = (corner == values[..., 1:, :-1]) & (corner == values[..., :-1, 1:]) & (corner == values[..., 1:, 1:])
    squares = np.pad(squares, [(0, 0)] * (values.ndim - 2) + [(1, 1)] * 2)
    return squares[..., 1:, 1:] | squares[..., 1:, :-1] | squares[..., :-1, 1:] | squares[..., :-1, :-1]


def _pattern(plane: np.ndarray, observed: np.ndarray, columns: bool, rows: bool, ripples: bool) -> np.ndarray:
    from scipy import fft  # slow to import

    expected = _around(ripples_in(plane) if ripples else [], plane.shape).astype(plane.dtype)
    spectrum, pattern = np.zeros_like(plane), np.zeros_like(plane)
    for _ in range(_ROUNDS):
        left = _plain_spectrum(plane - pattern, observed)
        seen = spectrum + left
        power = expected + (_along_rows(seen) if rows else 0) + (_along_rows(seen.T).T if columns else 0)
        spectrum = seen * power / (power + _ON_AXES * _by_ring(left) + 1e-30)
        spectrum[0, 0] = 0
        pattern = fft.idctn(spectrum, norm="ortho")
    return pattern


def _plain_spectrum(plane: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """That of the plane whose steps are nearest the weighted steps of this one."""
    from scipy import fft, ndimage

    pulls = np.zeros_like(plane)
    for values, counts, into in ((plane, observed, pulls), (plane.T, observed.T, pulls.T)):
        steps = np.diff(values, axis=0)
        around = ndimage.uniform_filter(steps**2, (1, 3))
        weights = (counts[1:] & counts[:-1] & (around > 0)).astype(plane.dtype)
        if weights.any():
            weights /= (1 + around / (_PLAIN * np.median(around[weights > 0][::7]))) ** 2
            steps *= weights / np.quantile(weights.mean(1), 0.9).clip(1e-3)
            into[1:] += steps
            into[:-1] -= steps
    down, across = (4 * np.sin(np.pi * np.arange(n, dtype=plane.dtype) / (2 * n)) ** 2 for n in plane.shape)
    spectrum = fft.dctn(pulls, norm="ortho") / np.maximum(down[:, None] + across, 1e-12)
    spectrum[0, 0] = np.hypot(spectrum[0, 1], spectrum[1, 0])  # steps say nothing of the mean, so give it a likely size
    return spectrum


def _along_rows(spectrum: np.ndarray) -> np.ndarray:
    """The power of offsets that are unrelated from row to row, at each frequency along the rows.

    It shows where the frequency down the columns is high, since a picture has little there.
    """
    power = np.median(spectrum[len(spectrum) // 3 :, : spectrum.shape[1] // 2] ** 2, 0) / MEDIAN_SQUARE
    found = np.zeros_like(spectrum[:1])
    found[0, : len(power)] = np.minimum.accumulate(power - 1.5 * np.median(power)).clip(0)
    return found


def _around(ripples: Sequence[tuple[float, float, float]], shape: tuple[int, ...]) -> np.ndarray:
    """The power that waves of these frequencies and amplitudes spread over a frame's cosines."""
    found = np.zeros(shape)
    for *frequencies, amplitude in ripples:
        down, across = (1 / (1 + (np.arange(n) - 2 * n * abs(f)) ** 2) for n, f in zip(shape, frequencies, strict=True))
        found += amplitude**2 / 2 * found.size * np.outer(down / down.sum(), across / across.sum())
    return found


def _by_ring(spectrum: np.ndarray) -> np.ndarray:
    """The usual power at each frequency's distance from zero."""
    down, across = (np.arange(n, dtype=spectrum.dtype) / n for n in spectrum.shape)
    radius = np.log(np.hypot(down[:, None], across) + 2 / max(spectrum.shape))
    rings = (3 * (radius - radius[0, 0])).astype(int).ravel()
    counts = np.bincount(rings)
    places, sizes = (
        np.bincount(rings, part.ravel())[counts > 0] / counts[counts > 0] for part in (radius, abs(spectrum))
    )
    return np.exp(np.interp(radius, places, np.log(np.pi / 2 * sizes**2 + 1e-30))).astype(spectrum.dtype)
