"""The default call, against yardsticks from the same run: ``python -m experiments.defaults DATA [PART ...]``.

DATA holds ``kernels/levin1.txt``, and ``real/shake/`` with ``1.png`` to ``8.png`` and their ``-psf.txt``.
"""

import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy.signal import fftconvolve
from skimage import data, io, restoration

import recon
from experiments.arguments import data_and_tables
from recon.kernels.compilation import compiling

Rows = Iterator[tuple[str, str, str]]  # what is measured, the figure, and what it is made of

_SIGMA = 0.003
_LARGE, _SMALL = (3000, 4000), (949, 1265)
_SHARED_SECONDS = 4.0
# Linux carries ru_maxrss over from the parent, which holds large pictures itself.
_COMMAND = """
import re, sys
from recon.app.cli import main
status = main(sys.argv[1:])
if sys.platform == "linux":
    print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
sys.exit(status)
"""


def seconds(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def shaken(scene: np.ndarray, psf: np.ndarray, size: tuple[int, int] = (512, 512)) -> np.ndarray:
    """Mirrored copies of an 8-bit scene, blurred and noisy. An enlargement would be smoother than a photograph."""
    scene = np.atleast_3d(scene).astype(np.float32) / 255
    margins = [(0, n + k - 1 - m) for n, k, m in zip(size, psf.shape, scene.shape, strict=False)]
    y = fftconvolve(np.pad(scene, [*margins, (0, 0)], "symmetric"), psf[..., None].astype(np.float32), "valid", (0, 1))
    return (y + _SIGMA * np.random.default_rng(0).standard_normal(y.shape, np.float32)).squeeze()


def richardson_lucy(y: np.ndarray, psf: np.ndarray) -> None:
    for channel in np.moveaxis(y, -1, 0):
        restoration.richardson_lucy(np.ascontiguousarray(channel), psf.astype(np.float32), 30)


def save(y: np.ndarray, path: Path) -> Path:
    Image.fromarray(np.rint(255 * y.clip(0, 1)).astype(np.uint8)).save(path, quality=95)
    return path


def command(*words: Any, **environment: str) -> tuple[float, float]:
    """The seconds of a ``recon`` command, start-up included, and its peak resident gigabytes (NaN but on Linux)."""
    began = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-c", _COMMAND, *map(str, words)], env=os.environ | environment)
    return time.perf_counter() - began, int(output.split()[-1]) * 1024 / 1e9 if sys.platform == "linux" else np.nan


def colour(root: Path, folder: Path) -> Rows:
    psf = np.loadtxt(root / "kernels" / "levin1.txt")
    y = shaken(data.coffee(), psf, (486, 727))
    iterations = recon.deblur(y, psf).iterations
    rounds = [(seconds(lambda: recon.deblur(y, psf)), seconds(lambda: richardson_lucy(y, psf))) for _ in range(5)]
    ours, theirs = np.median(rounds, 0)
    parts = f"{ours:.2f} s for {iterations} iterations, against {theirs:.2f} s"
    yield "Colour deblurring, 486×727, speed over Richardson–Lucy", f"{theirs / ours:.2f}×", parts


def large(root: Path, folder: Path) -> Rows:
    path = root / "kernels" / "levin1.txt"
    psf = np.loadtxt(path)
    source = save(shaken(data.astronaut(), psf, _LARGE), folder / "large.jpg")
    recon.deblur(shaken(data.astronaut(), psf), psf, max_iter=400)  # to fill the cache
    ours, peak = command("deblur", source, "--psf", path, "-o", folder / "out.jpg")
    y = io.imread(source).astype(np.float32) / 255
    theirs = seconds(lambda: richardson_lucy(y, psf))
    what = "`recon deblur` on a 12-megapixel JPEG"
    yield f"{what}, speed over Richardson–Lucy", f"{theirs / ours:.2f}×", f"{ours:.1f} s against {theirs:.1f} s"
    yield f"{what}, peak memory", f"{peak:.2f} GB", ""


def scaling(root: Path, folder: Path) -> Rows:
    psf = np.loadtxt(root / "kernels" / "levin1.txt")
    recon.deblur(shaken(data.astronaut(), psf), psf)

    def per_pixel(size: tuple[int, int], rounds: int) -> tuple[float, int]:
        y, counts = shaken(data.astronaut(), psf, size), []
        times = [seconds(lambda: counts.append(recon.deblur(y, psf).iterations)) for _ in range(rounds)]
        return statistics.median(times) / (size[0] * size[1]), counts[0]

    found = per_pixel(_LARGE, 1), per_pixel(_SMALL, 3)
    parts = " against ".join(f"{1e6 * cost:.2f} µs for {count} iterations" for cost, count in found)
    yield "Time for a pixel at 12 megapixels, over that at 1.2", f"{found[0][0] / found[1][0]:.2f}", parts


def shake(root: Path, folder: Path) -> Rows:
    captures = root / "real" / "shake"
    pairs = [(io.imread(captures / f"{j}.png"), np.loadtxt(captures / f"{j}-psf.txt")) for j in range(1, 9)]
    counts = [recon.deblur(y, psf).iterations for y, psf in pairs]
    yield "Real camera shake, 255², most iterations", str(max(counts)), ", ".join(map(str, counts))


def first(root: Path, folder: Path) -> Rows:
    path = root / "kernels" / "levin1.txt"
    noisy = data.camera() / 255 + 0.1 * np.random.default_rng(0).standard_normal((512, 512))
    jobs: dict[str, list[Any]] = {
        "denoise": [save(noisy, folder / "noisy.png")],
        "deblur": [save(shaken(data.camera(), np.loadtxt(path)), folder / "blurred.png"), "--psf", path],
    }
    for name, words in jobs.items():
        rounds = []
        for j in range(3):
            empty = {"NUMBA_CACHE_DIR": str(folder / f"{name}-{j}"), "RECON_COMPILE": ""}
            ours = command(name, *words, "-o", folder / f"{name}-{j}.png", **empty)[0]
            rounds.append((ours, seconds(lambda: subprocess.check_call([sys.executable, "-c", "import torch"]))))
        ours, theirs = np.median(rounds, 0)
        what = f"The first `recon {name}`, 512² grey, time over importing torch"
        yield what, f"{ours / theirs:.1f}", f"{ours:.1f} s against {theirs:.1f} s"


def _rate(barrier: Any, options: dict[str, Any]) -> float:
    """Images a second."""
    y = (data.camera() / 255 + 0.1 * np.random.default_rng(0).standard_normal((512, 512))).astype(np.float32)
    with compiling():
        recon.denoise(y, **options)
    barrier.wait()
    began, count = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - began) < _SHARED_SECONDS:
        recon.denoise(y, **options)
        count += 1
    return count / elapsed


def shared(root: Path, folder: Path) -> Rows:
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, context.Pool(2) as pool:
        for name, options in (("denoising", {}), ("denoising with TV", {"prior": "tv"})):
            two, one = (sum(pool.starmap(_rate, [(manager.Barrier(n), options)] * n, 1)) for n in (2, 1))
            what = f"Two processes {name}, their total over one alone"
            yield what, f"{two / one:.2f}", f"{two:.1f} against {one:.1f} images a second"


PARTS = {part.__name__: part for part in (colour, large, scaling, shake, first, shared)}


def main() -> None:
    data, names = data_and_tables(PARTS, __doc__)
    print("| Measure | Figure | From |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder, compiling():
        for name in names:
            for row in PARTS[name](data, Path(folder)):
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
