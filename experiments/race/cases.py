"""The eight problems. Each is made from a seed, at full size or as a small sample to tune steps on."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

Array = np.ndarray

ACCURACY = 1e-3  # the finish line: RMS distance to the minimiser, for images in [0, 1]
PEAK = 200  # photons in a white pixel
WAVELET, LEVELS = "db4", 3


@dataclass(frozen=True, eq=False)
class Case:
    """Minimise  fit(psf ∗ x, y) + tv·TV(x) + wavelet·‖details of x‖₁,  over x in [0, 1] if ``box``.

    The fit is ½‖· − y‖², or Σ (· − y·log ·) if ``poisson``. TV is isotropic, has no difference across the border and
    treats each channel or batch item alone. The blur is periodic; if ``unknown`` only the ``frame`` is observed, which
    is where it does not wrap around, and only the frame is judged.
    """

    y: Array
    axes: str
    tv: float
    psf: Array | None = None
    unknown: bool = False
    wavelet: float = 0.0
    box: bool = False
    poisson: bool = False

    @property
    def space(self) -> tuple[int, ...]:
        """The spatial axes, counted from the end."""
        return tuple(range(-len(self.axes.lstrip("BC")), 0))

    @property
    def margins(self) -> list[tuple[int, int]]:
        if self.psf is None or not self.unknown:
            return [(0, 0)] * self.y.ndim
        return [((taps - 1) // 2, taps // 2) for taps in self.psf.shape]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of x."""
        return tuple(length + sum(margin) for length, margin in zip(self.y.shape, self.margins, strict=True))

    @property
    def frame(self) -> tuple[slice, ...]:
        return tuple(slice(at, at + length) for length, (at, _) in zip(self.y.shape, self.margins, strict=True))

    @property
    def diagonal_fit(self) -> bool:
        """Whether the fit is a quadratic that the FFT diagonalises, so that it needs no dual variable."""
        return not (self.unknown or self.poisson)

    def start(self) -> Array:
        return np.pad(self.y, self.margins, mode="edge")

    def transfer(self) -> Array:
        """The ``rfftn`` of the centred PSF."""
        assert self.psf is not None
        kernel = np.zeros(self.shape)
        kernel[tuple(map(slice, self.psf.shape))] = self.psf
        return np.fft.rfftn(np.roll(kernel, [-(taps // 2) for taps in self.psf.shape], self.space))

    def laplacian(self) -> Array:
        """The eigenvalues of D*D for periodic differences D, laid out like an ``rfftn``."""
        *others, last = (self.shape[axis] for axis in self.space)
        grids = np.ix_(*map(np.fft.fftfreq, others), np.fft.rfftfreq(last))
        return np.asarray(sum(4 * np.sin(np.pi * grid) ** 2 for grid in grids))

    def inside(self) -> Array:
        """Which periodic differences do not wrap around; the direction is the first axis."""
        mask = np.ones((len(self.space), *self.shape), dtype=bool)
        for part, axis in zip(mask, self.space, strict=True):
            np.moveaxis(part, axis, 0)[-1] = False
        return mask

    def detail_weights(self) -> Array:
        """The weight of each packed wavelet coefficient."""
        weights = np.full(self.shape, self.wavelet, dtype=np.float32)
        weights[tuple(slice(length >> LEVELS) for length in self.shape)] = 0
        return weights

    def digest(self) -> str:
        """A name for this very problem, for caches."""
        parts = (value.tobytes() if isinstance(value, Array) else repr(value).encode() for value in vars(self).values())
        return hashlib.sha256(b"|".join(parts)).hexdigest()[:16]


def rms(image: Any, reference: Array) -> float:
    difference = np.asarray(image).reshape(reference.shape) - reference
    return float(np.sqrt(np.mean(np.square(difference, out=difference), dtype=np.float64)))


def shake_kernel(size: int = 19) -> Array:
    """Camera shake: the trace of a smooth random walk, drawn with a soft pen."""
    path = np.random.default_rng(3).standard_normal((400, 2)).cumsum(0)
    path = (path - path.mean(0)).cumsum(0)
    path = ((path - path.min(0)) / np.ptp(path, axis=0) * 0.5 + 0.25) * (size - 1)
    rows, columns = (np.exp(-((np.arange(size) - place[:, None]) ** 2) / (2 * 0.35**2)) for place in path.T)
    kernel = rows.T @ columns
    return kernel / kernel.sum()


def _camera(small: bool) -> Array:
    from skimage import data

    image = data.camera() / 255
    return image[128:256, 256:384] if small else image


def _noisy(clean: Array, sigma: float) -> Array:
    return (clean + sigma * np.random.default_rng(0).standard_normal(clean.shape)).astype(np.float32)


def _blurred(scene: Array, psf: Array) -> Array:
    case = Case(scene, "ZYX"[-scene.ndim :], 0.0, psf)
    return np.fft.irfftn(np.fft.rfftn(scene) * case.transfer(), scene.shape, case.space)


def _denoise(psf: Array, small: bool) -> Case:
    return Case(_noisy(_camera(small), 0.1), "YX", 0.1)


def _deblur(psf: Array, small: bool) -> Case:
    return Case(_noisy(_blurred(_camera(small), psf), 0.01), "YX", 1e-3, psf)


def _unknown(psf: Array, small: bool) -> Case:
    case = _deblur(psf, small)
    valid = tuple(slice((k - 1) // 2, n - k // 2) for n, k in zip(case.y.shape, psf.shape, strict=True))
    return replace(case, y=case.y[valid].copy(), unknown=True)


def _wavelet(psf: Array, small: bool) -> Case:
    return replace(_deblur(psf, small), tv=7e-4, wavelet=3e-4, box=True)


def _poisson(psf: Array, small: bool) -> Case:
    counts = np.random.default_rng(0).poisson(PEAK * _blurred(_camera(small), psf).clip(0))
    return Case((counts / PEAK).astype(np.float32), "YX", 1e-2, psf, box=True, poisson=True)


def _colour(psf: Array, small: bool) -> Case:
    from skimage import data

    image = np.ascontiguousarray(data.astronaut().transpose(2, 0, 1)) / 255
    # Mirrored copies, not an enlargement, which would be smoother than a photograph.
    image = image[:, 192:320, 192:320] if small else np.pad(image, [(0, 0), (0, 1536), (0, 1536)], mode="symmetric")
    return Case(_noisy(image, 0.1), "CYX", 0.1)


def _volume(psf: Array, small: bool) -> Case:
    size, rng = 32 if small else 128, np.random.default_rng(1)
    scene, grids = np.full((size,) * 3, 0.1), np.ix_(*[np.arange(size)] * 3)
    for _ in range(size**3 // 4096):
        distance = sum((grid - centre) ** 2 for grid, centre in zip(grids, rng.uniform(0, size, 3), strict=True))
        scene[distance < rng.uniform(3, 8) ** 2] = rng.uniform(0.3, 1)
    z, y, x = np.ix_(np.arange(-4, 5) / 1.5, np.arange(-3, 4), np.arange(-3, 4))
    spot = np.exp(-(z**2 + y**2 + x**2) / 2)
    spot /= spot.sum()
    return Case(_noisy(_blurred(scene, spot), 0.02), "ZYX", 2e-3, spot)


def _batch(psf: Array, small: bool) -> Case:
    patches = _camera(False).reshape(16, 32, 16, 32).swapaxes(1, 2).reshape(256, 32, 32)
    return Case(_noisy(patches[::15] if small else patches, 0.1), "BYX", 0.1)


@dataclass(frozen=True)
class Race:
    title: str
    make: Callable[[Array, bool], Case]  # from the kernel, and whether to make the small sample


RACES = {
    "denoise": Race("TV denoising, 512²", _denoise),
    "deblur": Race("TV deblurring, periodic, 512²", _deblur),
    "unknown": Race("TV deblurring, unknown borders, 512²", _unknown),
    "wavelet": Race("TV + wavelets + box deblurring, 512²", _wavelet),
    "poisson": Race("Poisson deblurring, 512²", _poisson),
    "colour": Race("Colour TV denoising, 2048²", _colour),
    "volume": Race("TV deblurring, 128³", _volume),
    "batch": Race("TV denoising, 256 images of 32²", _batch),
}
