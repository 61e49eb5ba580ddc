"""How far from the minimiser the tasks stop, and how late: ``python -m experiments.stopping DATA [fitted] [unseen]``.

The stopping rule's constants come from the ``fitted`` problems. The ``unseen`` ones have other pictures, from
``DATA/set12``, and other shakes, from ``DATA/kernels``.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage, signal
from skimage import color, data, io, util

import recon
from experiments.arguments import data_and_tables
from experiments.race.cases import rms, shake_kernel
from experiments.training.drawings import log_uniform
from recon.kernels.compilation import compiling

TOLERANCES = (3e-3, 1e-3, 3e-4)
BLURS = ("Unknown borders", "Periodic blur", "Reflected blur", "TV, wavelets, box", "Poisson")
KINDS = (*BLURS, "Inpainting", "Enlarging", "Tomography")
_PROBLEMS, _LONGEST = 40, 2500  # of each kind, and the iterations that give the minimiser
_PICTURES = "astronaut brick camera cat coffee coins gravel hubble_deep_field immunohistochemistry moon page rocket"
Task = Callable[..., recon.Result]


def material(name: str, root: Path) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Pictures and shakes."""
    if name == "unseen":
        pictures = [io.imread(path) / 255 for path in sorted((root / "set12").glob("*.png"))]
        return pictures, [np.loadtxt(path) for path in sorted((root / "kernels").glob("levin*.txt"))]
    pictures = [util.img_as_float(getattr(data, one)()) for one in _PICTURES.split()]
    return [color.rgb2gray(one) if one.ndim == 3 else one for one in pictures], list(map(shake_kernel, (11, 19, 29)))


def problem(
    kind: str, picture: np.ndarray, shakes: list[np.ndarray], rng: np.random.Generator
) -> tuple[np.ndarray, Task]:
    """Data of a random size, blur and noise, and the call that restores them with a third to three times the weight."""
    size = np.minimum(rng.integers(80, 257, 2), picture.shape) // 8 * 8
    top, left = rng.integers(picture.shape - size + 1)
    scene = picture[top : top + size[0], left : left + size[1]]
    shapes = recon.psf.gaussian(rng.uniform(0.8, 2.5)), recon.psf.disk(rng.uniform(1.5, 5))
    psf = shakes[rng.integers(len(shakes))] if rng.random() < 0.5 else shapes[rng.integers(2)]
    psf, sigma = psf / psf.sum(), log_uniform(rng, 0.003, 0.04)
    weight = log_uniform(rng, 1 / 3, 3) * 1e-3 * (sigma / 0.01) ** 1.4
    task: Task = partial(recon.deblur, psf=psf, boundary="periodic")
    clean, options = ndimage.convolve(scene, psf, mode="wrap"), {"prior": "tv", "weight": weight}
    if kind == "Unknown borders":
        clean, task = signal.convolve(scene, psf, "valid"), partial(task, boundary="unknown")
    elif kind == "Reflected blur":
        clean, task = ndimage.convolve(scene, shapes[0]), partial(task, psf=shapes[0], boundary="reflect")
    elif kind == "TV, wavelets, box":
        options = {"prior": "tv+wavelet", "weight": [0.7 * weight, 0.3 * weight], "bounds": (0, 1)}
    elif kind == "Poisson":
        peak = 0.1 / sigma**1.5
        clean, sigma = rng.poisson(peak * clean) / peak, 0
        options |= {"noise": "poisson", "weight": log_uniform(rng, 0.05, 0.45) / np.sqrt(peak)}
    elif kind == "Inpainting":
        clean, task = scene, partial(recon.inpaint, mask=rng.random(size) < rng.uniform(0.2, 0.8))
        options["weight"] = 5 * weight
    elif kind == "Enlarging":
        clean, task = scene.reshape(-1, 2, size[1] // 2, 2).mean((1, 3)), partial(recon.super_resolve, factor=2)
    elif kind == "Tomography":
        radon = recon.operators.Radon((40, 40), int(rng.integers(15, 60)))
        clean, sigma = radon(torch.from_numpy(scene[:80:2, :80:2].copy())).numpy(), 10 * sigma
        task, options["weight"] = partial(recon.restore, operator=radon, shape=(40, 40)), 200 * weight
    return clean + sigma * rng.standard_normal(clean.shape), partial(task, data_range=1, **options)


def problems(name: str, root: Path) -> Iterator[tuple[str, np.ndarray, Task]]:
    (pictures, shakes), rng = material(name, root), np.random.default_rng(name == "unseen")
    for index in range(_PROBLEMS):
        for kind in KINDS:
            yield kind, *problem(kind, pictures[index % len(pictures)], shakes, rng)


def outcomes(y: np.ndarray, task: Task) -> list[tuple[float, float]]:
    """For each tolerance: the error at the stop over it, and the iterations over the first count that was enough."""
    best, errors = task(y, tol=1e-6, max_iter=_LONGEST).image, []
    solve = partial(task, y.astype(np.float32), max_iter=_LONGEST)
    solve(tol=min(TOLERANCES) / 3, callback=lambda progress: errors.append(rms(progress.primal()[0], best)))
    found = [(tol, solve(tol=tol)) for tol in TOLERANCES]
    needed = {tol: next((n for n, error in enumerate(errors, 1) if error <= tol), len(errors)) for tol in TOLERANCES}
    return [(rms(result.image, best) / tol, result.iterations / needed[tol]) for tol, result in found]


@compiling()
def main() -> None:
    root, names = data_and_tables(("fitted", "unseen"), __doc__)
    for name in names:
        rows = defaultdict(list)
        for kind, y, task in problems(name, root):
            rows[kind].append(outcomes(y, task))
        rows["All"] = sum(rows.values(), [])
        print(f"\n| {name} | Runs | Within `tol` | Median error over `tol` | Largest | Iterations over those needed |")
        print("|---" * 6 + "|")
        for kind, found in rows.items():
            errors, late = np.moveaxis(np.array(found), -1, 0)
            shares = f"{np.mean(errors <= 1):.0%} | {np.median(errors):.2f} | {errors.max():.2f}"
            print(f"| {kind} | {errors.size} | {shares} | {np.median(late[:, TOLERANCES.index(1e-3)]):.2f} |")


if __name__ == "__main__":
    main()
