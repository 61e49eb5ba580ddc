"""The tables of docs/benchmarks/quality.md: ``python -m experiments.quality DATA [TABLE ...]``.

DATA holds ``set12/`` and ``kernels/levin1.txt`` to ``levin8.txt``. recon is given only the image and the PSF.
"""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import fftconvolve
from skimage import data, io, restoration, transform

import recon
from experiments.arguments import data_and_tables

PRIORS = ("tv", "tv_aniso", "huber", "tgv", "wavelet", "undecimated", "tv+wavelet", "frame", "learned")


@dataclass
class Case:
    truth: np.ndarray
    y: np.ndarray
    psf: np.ndarray | None

    def restore(self, **options: Any) -> np.ndarray:
        y = self.y.astype(np.float32)
        return (recon.denoise(y, **options) if self.psf is None else recon.deblur(y, self.psf, **options)).image

    def psnr(self, image: np.ndarray, border: int = 0) -> float:
        inner = slice(border, -border or None)
        return float(-10 * np.log10(np.mean((image.clip(0, 1) - self.truth)[inner, inner] ** 2)))

    def score(self, **options: Any) -> float:
        return self.psnr(self.restore(**options))


def centre(image: np.ndarray, side: int) -> np.ndarray:
    top, left = ((length - side) // 2 for length in image.shape[:2])
    return image[top : top + side, left : left + side]


def set12(root: Path) -> list[np.ndarray]:
    paths = sorted((root / "set12").glob("*.png"))
    if not paths:
        raise SystemExit(f"no PNG files in {root / 'set12'}")
    return [io.imread(path) / 255 for path in paths]


def shakes(root: Path) -> list[np.ndarray]:
    return [np.loadtxt(root / "kernels" / f"levin{number}.txt") for number in range(1, 9)]


def photographs() -> list[np.ndarray]:
    """Colour pictures that played no part in choosing the weights under white noise."""
    retina = transform.downscale_local_mean(data.retina()[:1410, :1410], (3, 3, 1))
    pictures = data.coffee(), data.stereo_motorcycle()[0], data.immunohistochemistry(), retina
    return [centre(picture, 320) / 255 for picture in pictures]


def degrade(
    images: Sequence[np.ndarray], psfs: Sequence[Any] = (None,), sigma: float = 0, peak: float = 0
) -> list[Case]:
    """Valid convolution with the PSFs in turn, then Gaussian noise, or Poisson noise if there is a ``peak``."""
    rng, cases = np.random.default_rng(0), []
    for index, truth in enumerate(images):
        psf, y = psfs[index % len(psfs)], truth
        if psf is not None:
            y = fftconvolve(truth, psf.reshape(psf.shape + (1,) * (truth.ndim - 2)), "valid", axes=(0, 1))
            truth = truth[(psf.shape[0] - 1) // 2 :, (psf.shape[1] - 1) // 2 :][: y.shape[0], : y.shape[1]]
        y = rng.poisson(y.clip(0) * peak) / peak if peak else y + sigma * rng.standard_normal(y.shape)
        cases.append(Case(truth, y, psf))
    return cases


def tv_automatic_and_best(case: Case, prior: str) -> tuple[float, float]:
    """The best weight is found with the truth: uphill in steps of 1.3, then at the top of a parabola."""
    score = cache(lambda step: case.score(prior=prior, strength=1.3**step))
    top = 0
    while (better := max((top, top - 1, top + 1), key=score)) != top:
        top = better
    low, middle, high = score(top - 1), score(top), score(top + 1)
    return score(0), max(middle, score(top + (high - low) / (2 * (2 * middle - low - high))))


def non_local_means(case: Case) -> float:
    axis = -1 if case.y.ndim == 3 else None
    sigma = restoration.estimate_sigma(case.y, average_sigmas=True, channel_axis=axis)
    return case.psnr(restoration.denoise_nl_means(case.y, 5, 6, 0.6 * sigma, sigma=sigma, channel_axis=axis))


def wiener(case: Case) -> float:
    """At the best balance for this image, on a padded frame so that the borders do not ring."""
    assert case.psf is not None
    psf, pad = case.psf, max(case.psf.shape)
    planes = [np.pad(p, pad, "linear_ramp", end_values=p.mean()) for p in np.atleast_3d(case.y).transpose(2, 0, 1)]

    def at(balance: float) -> float:
        found = np.stack([restoration.wiener(plane, psf, balance, clip=False) for plane in planes], -1)
        return case.psnr(found[pad:-pad, pad:-pad].reshape(case.y.shape))

    return max(map(at, np.geomspace(1e-3, 1, 10)))


def row(name: str, *values: Any) -> str:
    return "| " + " | ".join([name, *(f"{v:.2f}" if isinstance(v, float) else str(v) for v in values)]) + " |"


def header(*names: str) -> str:
    return row(*names) + "\n|" + "---|" * len(names)


def comparison(rows: dict[str, list[Case]], prior: str = "tv") -> Iterator[str]:
    yield header("PSNR, dB", "scikit-image", f"`{prior}`, best weight", f"`{prior}`, automatic", "Default")
    for name, cases in rows.items():
        automatic, best = np.mean([tv_automatic_and_best(case, prior) for case in cases], 0)
        peer = np.mean([(non_local_means if case.psf is None else wiener)(case) for case in cases])
        yield row(name, peer, best, automatic, np.mean([case.score() for case in cases]))


def denoising(root: Path) -> Iterator[str]:
    return comparison({f"σ = {level}/255": degrade(set12(root), sigma=level / 255) for level in (10, 25, 50)})


def deblurring(root: Path) -> Iterator[str]:
    blurs = {"Camera shake": shakes(root), "Gaussian, width 1.6": [recon.psf.gaussian(1.6)]}
    return comparison({name: degrade(set12(root), psfs, 0.01) for name, psfs in blurs.items()})


def colour(root: Path) -> Iterator[str]:
    rows = {"Noise, σ = 25/255": degrade(photographs(), sigma=25 / 255)}
    return comparison(rows | {"Camera shake": degrade(photographs(), shakes(root), 0.01)}, "tv_color")


def priors(root: Path) -> Iterator[str]:
    crops = [centre(image, 128) for image in set12(root)]
    tasks = degrade(crops, sigma=25 / 255), degrade(crops, shakes(root), 0.01)
    yield header("PSNR, dB", "Denoising", "Deblurring")
    for prior in PRIORS:
        yield row(f"`{prior}`", *(np.mean([case.score(prior=prior) for case in cases]) for cases in tasks))


def richardson_lucy(case: Case, border: int) -> float:
    """At the best number of iterations for this image."""
    best = -np.inf
    for count in (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 50, 70, 100):
        score = case.psnr(restoration.richardson_lucy(case.y, case.psf, count, clip=False), border)
        if score < best - 0.1:
            break
        best = max(best, score)
    return best


def poisson(root: Path) -> Iterator[str]:
    crops, border = [centre(image, 256) for image in set12(root)], 30
    yield header("PSNR, dB", "Richardson–Lucy", "`tv`", "Default")
    for name, psfs, peak in (
        ("Camera shake", shakes(root), 200),
        ("Gaussian, width 1.6", [recon.psf.gaussian(1.6)], 200),
        ("Gaussian, width 1.6", [recon.psf.gaussian(1.6)], 30),
    ):
        cases = degrade(crops, psfs, peak=peak)
        ours = [[c.psnr(c.restore(noise="poisson", prior=p), border) for c in cases] for p in ("tv", "auto")]
        yield row(f"{name}, peak {peak}", np.mean([richardson_lucy(c, border) for c in cases]), *np.mean(ours, 1))


def holes(root: Path) -> Iterator[str]:
    rows, columns = np.indices((144, 144)) - 72
    across = abs(0.8 * columns - 0.6 * rows) + 99 * (abs(rows) > 52)
    shapes = {"Scratch of 3": across < 1.5, "Stroke of 12": across < 6, "Disc of 50": np.hypot(rows, columns) < 25}
    yield header("PSNR in the hole, dB", "`inpaint_biharmonic`", "`holes=`", "Better in")
    for name, hole in shapes.items():
        scores = []
        for truth in (centre(image, 144) for image in set12(root)):
            fills = restoration.inpaint_biharmonic(truth, hole), recon.inpaint(truth * ~hole, holes=hole).image
            scores.append([-10 * np.log10(np.mean((fill - truth)[hole] ** 2)) for fill in fills])
        yield row(name, *np.mean(scores, 0), f"{np.greater(*np.transpose(scores)[::-1]).sum()} of {len(scores)}")


def clean(root: Path) -> Iterator[str]:
    textures = [data.grass() / 255, data.gravel() / 255]
    yield header("Clean input", "Mean PSNR, dB", "Lowest")
    for name, images in (("Set12", set12(root)), ("Colour", photographs()), ("Textures", textures)):
        scores = [case.score() for case in degrade(images)]
        yield row(name, np.mean(scores), min(scores))


def seconds(call: Callable[[], Any], repeats: int = 5) -> float:
    def once() -> float:
        start = time.perf_counter()
        call()
        return time.perf_counter() - start

    once()  # kernels load on the first call
    return statistics.median(once() for _ in range(repeats))


TABLES = {table.__name__: table for table in (denoising, deblurring, colour, priors, poisson, holes, clean)}


def main(tables: dict[str, Any], description: str | None) -> None:
    data, names = data_and_tables(tables, description)
    for name in names:
        print(f"\n## {name}\n")
        for line in tables[name](data):
            print(line, flush=True)


if __name__ == "__main__":
    main(TABLES, __doc__)
