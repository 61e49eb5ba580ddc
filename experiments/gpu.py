"""Times on a GPU, beside those on the same machine's CPU: ``python -m experiments.gpu [TABLE ...]``."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from skimage import data

import recon
from experiments.defaults import shaken
from experiments.kernels import model, photograph, seconds
from experiments.race.cases import RACES, shake_kernel
from experiments.race.scans.cases import resonance, tomography
from recon.app.check_gpu import describe
from recon.functions import L21, Nuclear, SquaredL2
from recon.kernels.compilation import compiling
from recon.operators import Gradient

Rows = Iterator[list[str]]  # the first holds the headings
Task = Callable[..., recon.Result]

_SLOW = 1.0  # seconds; a call that takes longer is timed once


def _noisy(scene: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    clean = shaken(scene, np.ones((1, 1)), size)
    return clean + 0.05 * np.random.default_rng(1).standard_normal(clean.shape, np.float32)


def tasks() -> Iterator[tuple[str, Task]]:
    """Each takes arrays on the host, so its time includes the transfers."""
    psf, camera, astronaut = shake_kernel(), data.camera(), data.astronaut()
    noisy, blurred = _noisy(camera, (512, 512)), shaken(camera, psf)
    yield "Denoising, 512²", partial(recon.denoise, noisy)
    yield "Denoising, 12 megapixels in colour", partial(recon.denoise, _noisy(astronaut, (3000, 4000)))
    patches = _noisy(camera, (1024, 1024)).reshape(8, 128, 8, 128).swapaxes(1, 2).reshape(64, 128, 128)
    yield "Denoising, 64 images of 128²", partial(recon.denoise, patches, axes="BYX")
    yield "Denoising with the frame prior, 2048²", partial(recon.denoise, _noisy(camera, (2048, 2048)), prior="frame")
    yield "Denoising with the non-local prior, 512²", partial(recon.denoise, noisy, prior="nonlocal")
    yield "Deblurring, 512²", partial(recon.deblur, blurred, psf)
    yield "Deblurring, 12 megapixels in colour", partial(recon.deblur, shaken(astronaut, psf, (3000, 4000)), psf)
    large = shaken(camera, psf, (2048, 2048))
    yield "Deblurring with the frame prior, 2048²", partial(recon.deblur, large, psf, prior="frame")
    yield "Deblurring with TV, 2048²", partial(recon.deblur, large, psf, prior="tv")
    volume = RACES["volume"].make(psf, False)
    yield "Deblurring, 128³", partial(recon.deblur, volume.y, volume.psf, axes="ZYX")
    yield "Blind deblurring, 512²", partial(recon.deblur, blurred)
    yield "Inpainting, 512²", partial(recon.inpaint, noisy, np.random.default_rng(0).random(noisy.shape) < 0.5)
    small = ndimage.uniform_filter(noisy, 2)[1::2, 1::2]
    yield "Enlarging 256² twice", partial(recon.super_resolve, small, 2)
    for scan in tomography(256), resonance():
        yield f"{scan.title}, with TV", partial(recon.restore, scan.y, scan.operator, scan.shape, prior="tv")


def _timed(task: Task) -> tuple[float, np.ndarray]:
    """The median time of warm calls, and the image."""
    results = []
    spent = seconds(lambda: results.append(task()), 1)
    return spent if spent > _SLOW else seconds(task, 3), results[0].image


def calls() -> Rows:
    yield ["Call", "CPU, s", "GPU, s", "Ratio", "RMS difference", "GPU memory, GB"]
    for name, task in tasks():
        cpu, expected = _timed(partial(task, device="cpu"))
        torch.cuda.reset_peak_memory_stats()
        gpu, found = _timed(partial(task, device="cuda"))
        difference, memory = np.sqrt(np.mean((found - expected) ** 2)), torch.cuda.max_memory_allocated() / 1e9
        yield [name, f"{cpu:.3f}", f"{gpu:.3f}", f"{cpu / gpu:.1f}", f"{difference:.0e}", f"{memory:.2f}"]


def _iteration(problem: recon.Problem, count: int, **options: Any) -> str:
    """The milliseconds that each of ``count`` further iterations adds to a solve, with its share of the checks."""

    def solve(iterations: int) -> None:
        recon.solve(problem, tol=0, max_iter=iterations, **options)
        torch.cuda.synchronize()

    short, long = (seconds(partial(solve, iterations), 3) for iterations in (10, 10 + count))
    return f"{1e3 * (long - short) / count:.2f}"


def iterations() -> Rows:
    yield ["ms an iteration", "Size", "Kernels", "Plain torch"]
    for name in "denoising", "unknown borders":
        for side in 256, 1024, 4096:
            problem = model(name, photograph(side).cuda())
            yield [f"TV, {name}", f"{side}²", _iteration(problem, 200), _iteration(problem, 50, fuse=False)]


def streams() -> Rows:
    """Four data terms and a prior, which are the blocks."""
    yield ["ms an iteration", "Size", "Serial", "Streams", "Streams, lags up to 3"]
    for name, prior, sides in ("TV", None, (256, 4096)), ("Nuclear norms", Nuclear, (256,)):
        for side in sides:
            y = photograph(side).cuda()
            u = recon.Variable(y)
            terms = [recon.Term(SquaredL2() if prior is None else prior(0.1), u - y.roll(k, 0)) for k in range(4)]
            problem = recon.Problem([*terms, recon.Term(L21(0.1), Gradient() @ u)])
            timed = partial(_iteration, problem, 50 if prior is None else 10)
            yield [name, f"{side}²", timed(), timed(executor="streams"), timed(executor="streams", max_lag=3)]


TABLES = {table.__name__: table for table in (calls, iterations, streams)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"from {', '.join(TABLES)}; all by default")
    names = parser.parse_args().tables or list(TABLES)
    if unknown := set(names) - set(TABLES):
        parser.error(f"unknown table {', '.join(sorted(unknown))}: choose from {', '.join(TABLES)}")
    if not torch.cuda.is_available():
        parser.error("torch finds no CUDA device")
    print(f"{describe('cuda')}; torch {torch.__version__}; {torch.get_num_threads()} CPU threads")
    with compiling():
        for name in names:
            rows = TABLES[name]()
            headings = next(rows)
            print(f"\n| {' | '.join(headings)} |\n|{'---|' * len(headings)}")
            for row in rows:
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
