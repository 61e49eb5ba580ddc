"""The tables for blind deblurring: ``python -m experiments.blind DATA [TABLE ...]``.

DATA holds ``set12/``, ``kernels/levin1.txt`` to ``levin8.txt``, and ``real/shake/`` with ``N.png``, ``N-truth.png`` and
``N-psf.txt``. recon is given only the image.
"""

import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import torch
from scipy.signal import correlate, fftconvolve
from skimage import data, io, util

import recon
from experiments.arguments import data_and_tables
from experiments.quality import Case, degrade, set12, shakes
from recon.app.run.config.schema import MetricsConfig
from recon.app.run.methods.metrics import score


def psnr(truth: np.ndarray, image: np.ndarray) -> float:
    return score(truth, image, "YX", MetricsConfig(shift=12, border=15))[0] or 0.0


def similarity(first: np.ndarray, second: np.ndarray) -> float:
    """The largest normalised correlation of two kernels over whole shifts: 1 if they are the same."""
    return float(correlate(first, second).max() / np.linalg.norm(first) / np.linalg.norm(second))


def captures(root: Path) -> Iterator[Case]:
    folder = root / "real" / "shake"
    for n in range(1, 9):
        truth, y = (util.img_as_float(io.imread(folder / f"{n}{ending}.png")) for ending in ("-truth", ""))
        yield Case(truth, y, np.loadtxt(folder / f"{n}-psf.txt"))


def compare(cases: Iterable[Case]) -> None:
    """The error ratio is the squared error with the estimate over that with the true PSF."""
    print("| Image | Input | Blind | True PSF | Error ratio | Kernel similarity |\n|---|---|---|---|---|---|")
    rows = []
    for number, case in enumerate(cases, 1):
        truth, y, kernel = case.truth, case.y.astype(np.float32), np.asarray(case.psf)
        result = recon.deblur(y)
        before, blind, known = (psnr(truth, image) for image in (y, result.image, recon.deblur(y, kernel).image))
        rows.append([before, blind, known, 10 ** ((known - blind) / 10), similarity(result.psf, kernel)])
        print(f"| {number} |", *(f"{value:.2f} |" for value in rows[-1]), flush=True)
    print("| Mean |", *(f"{value:.2f} |" for value in np.mean(rows, 0)))


def sharp(root: Path) -> None:
    results = [(image, recon.deblur(image.astype(np.float32))) for image in set12(root)]
    scores = [score(image, result.image, "YX", MetricsConfig())[0] or 0.0 for image, result in results]
    print(f"{sum(result.psf.size == 1 for _, result in results)} of {len(results)} were left as they are")
    print(f"mean {np.mean(scores):.1f} dB:", *(f"{value:.1f}" for value in scores))


def cost(root: Path) -> None:
    """CPU seconds on one thread. The large picture is a mosaic of one colour photograph."""
    torch.set_num_threads(1)
    case = next(captures(root))
    small, kernel = case.y, np.asarray(case.psf)
    mosaic = np.tile(data.astronaut() / np.float32(255), (6, 8, 1))[:3000, :4000]
    large = fftconvolve(mosaic, kernel[..., None].astype(np.float32), "same")
    large += 0.01 * np.random.default_rng(0).standard_normal(large.shape, np.float32)
    for y, repeats in ((small.astype(np.float32), 5), (large, 1)):
        estimating, deblurring = _seconds(repeats, recon.estimate_psf, y), _seconds(repeats, recon.deblur, y, kernel)
        print(
            f"{y.shape}: estimating {estimating:.2f} s, deblurring {deblurring:.2f} s, {estimating / deblurring:.2f}x"
        )


def _seconds(repeats: int, function: Callable[..., object], *arguments: np.ndarray) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function(*arguments)
        times.append(time.process_time() - start)
    return min(times)


TABLES: dict[str, Callable[[Path], None]] = {
    "shake": lambda root: compare(captures(root)),
    "set12": lambda root: compare(degrade(set12(root), shakes(root), 0.01)),
    "defocus": lambda root: compare(degrade(set12(root)[:7], [recon.psf.disk(r) for r in (3, 5, 7)], 0.01)),
    "sharp": sharp,
    "cost": cost,
}


def main() -> None:
    data, names = data_and_tables(TABLES, __doc__)
    warnings.filterwarnings("ignore", ".*no blur is undone")
    for name in names:
        print(f"\n{name}\n")
        TABLES[name](data)


if __name__ == "__main__":
    main()
