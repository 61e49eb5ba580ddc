"""How far from the minimiser the tasks stop, as a share of ``tol``: ``python -m experiments.stopping``."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import ndimage, signal
from skimage import color, data

import recon
from experiments.race.cases import rms, shake_kernel

TOLERANCES = (1e-2, 1e-3, 3e-4)
Task = Callable[..., recon.Result]


def tasks() -> Iterator[tuple[str, np.ndarray, Task]]:
    """The kind of problem, its data, and the call that solves it."""
    rng = np.random.default_rng(0)
    astronaut = color.rgb2gray(data.astronaut())[30:158, 170:298]
    scenes = [data.camera()[100:228, 200:328] / 255, astronaut, data.coins()[20:148, 20:148] / 255]

    def noisy(image: np.ndarray, sigma: float = 0.01) -> np.ndarray:
        return image + sigma * rng.standard_normal(image.shape)

    for scene, factor in itertools.product(scenes, (0.1, 1, 10)):
        yield "Denoising", noisy(scene, 0.1), partial(recon.denoise, prior="tv", weight=0.1 * factor)
        mask = rng.random(scene.shape) < 0.3
        yield "Inpainting", noisy(scene), partial(recon.inpaint, mask=mask, prior="tv", weight=5e-3 * factor)
        for psf in (shake_kernel(), recon.psf.gaussian(1.6), recon.psf.disk(3)):
            blurred = ndimage.convolve(scene, psf, mode="wrap")
            deblur = partial(recon.deblur, psf=psf, prior="tv", weight=1e-3 * factor)
            periodic = partial(deblur, boundary="periodic")
            yield "Deblurring, periodic", noisy(blurred), periodic
            yield "Deblurring, unknown borders", noisy(signal.convolve(scene, psf, "valid")), deblur
            both = partial(periodic, prior="tv+wavelet", weight=[7e-4 * factor, 3e-4 * factor], bounds=(0, 1))
            yield "TV + wavelets + box", noisy(blurred), both
            counts = rng.poisson(200 * blurred) / 200
            yield "Poisson deblurring", counts, partial(periodic, noise="poisson", weight=1e-2 * factor)


def main() -> None:
    shares: dict[str, list[float]] = {}
    for kind, y, solve in tasks():
        best = solve(y, tol=1e-5, data_range=1, max_iter=5000).image
        for tol in TOLERANCES:
            found = solve(y.astype(np.float32), tol=tol, data_range=1).image
            shares.setdefault(kind, []).append(rms(found, best) / tol)
    print("| Problem | Runs | Median error / tol | Largest | Runs over tol |\n|---|---|---|---|---|")
    for kind, row in shares.items():
        print(f"| {kind} | {len(row)} | {np.median(row):.2f} | {max(row):.2f} | {sum(s > 1 for s in row)} |")


if __name__ == "__main__":
    main()
