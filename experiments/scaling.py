"""The figures for tiles and workers.

python -m experiments.scaling size      memory and time per pixel, for a 16384² TIFF and one a tenth as large
python -m experiments.scaling workers   the same job on no, one and two workers
python -m experiments.scaling seams     how far tiled results lie from whole-image ones
python -m experiments.scaling costs     the coordinator's costs, for the model of a large cluster
"""

import argparse
import contextlib
import io
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.ndimage
import skimage.data
import tifffile

from recon.app.cli import main as recon_main

_PEAK = """
import sys, pathlib
from recon.app.cli import main
status = main(sys.argv[1:])
print(next(line for line in pathlib.Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line).split()[1])
sys.exit(status)
"""


def write_scan(path: Path, side: int) -> None:
    """A 16-bit TIFF in plain strips: a photograph repeated, under fresh noise of σ = 0.05."""
    photograph = skimage.data.camera() * np.float32(0.6 / 255) + np.float32(0.2)
    rng = np.random.default_rng(0)
    band = np.tile(photograph, (1, side // 512 + 1))[:, :side]

    def strips() -> Iterator[bytes]:
        for top in range(0, side, 512):
            rows = band[: side - top]
            values = rows + 0.05 * rng.standard_normal(rows.shape, np.float32)
            yield np.rint(np.clip(values, 0, 1) * 65535).astype(np.uint16).tobytes()

    tifffile.imwrite(path, strips(), shape=(side, side), dtype=np.uint16, rowsperstrip=512)


def timed(source: Path, *flags: str, threads: int | None = None) -> tuple[float, float]:
    """Seconds, start-up included, and the peak resident gigabytes (Linux) of one TV denoising command."""
    words = ["denoise", str(source), "-o", str(source.with_name("out.tif")), "--prior", "tv", "--overwrite", *flags]
    environment = os.environ | {"RECON_COMPILE": "always"} | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    start = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-c", _PEAK, *words], env=environment)
    return time.perf_counter() - start, int(output.split()[-1]) * 1024 / 1e9


def warm_up(folder: Path) -> None:
    write_scan(folder / "in.tif", 512)
    timed(folder / "in.tif", "--tile", "256")


def size(folder: Path, side: int) -> None:
    warm_up(folder)
    write_scan(folder / "in.tif", 64)
    start_up, _ = timed(folder / "in.tif", "--tile", "1024")
    print("| Image | Seconds | ns per pixel | Peak resident memory |\n|---|---|---|---|")
    rates, net = [], []
    for length in (round(side / 10**0.5), side):
        write_scan(folder / "in.tif", length)
        seconds, peak = timed(folder / "in.tif", "--tile", "1024")
        rates.append(seconds / length**2 * 1e9)
        net.append((seconds - start_up) / length**2)
        print(f"| {length}² | {seconds:.1f} | {rates[-1]:.0f} | {peak:.2f} GB |", flush=True)
    print(f"ratio of times per pixel: {rates[1] / rates[0]:.2f}")
    print(f"without the {start_up:.1f} s of start-up: {net[1] / net[0]:.2f}")


def workers(folder: Path, side: int) -> None:
    warm_up(folder)
    write_scan(folder / "in.tif", side)
    print(f"| {side}², one thread a process | Seconds | Megapixels a second |\n|---|---|---|")
    for flags in ((), ("--workers", "1"), ("--workers", "2")):
        seconds, _ = timed(folder / "in.tif", "--tile", "1024", *flags, threads=1)
        print(f"| {' '.join(flags) or 'no cluster'} | {seconds:.1f} | {side**2 / seconds / 1e6:.1f} |", flush=True)


def costs(folder: Path, side: int) -> None:
    from recon.app.tiles.grid import Grid
    from recon.app.tiles.state import mosaic, save_tile
    from recon.cluster import connect, spread
    from recon.io.image import Image, blank
    from recon.io.write import write_source

    with connect(workers=2) as client:
        start = time.process_time()  # the client and the scheduler are both in this process
        count = sum(1 for _ in spread(client, abs, range(300)))
        print(f"scheduling: {2 * (time.process_time() - start) / count * 1e3:.1f} ms of CPU for a tile's two tasks")
    side = max(side // 1024, 1) * 1024
    grid = Grid((side, side), (1024, 1024), (0, 0))
    samples = np.random.default_rng(0).integers(0, 2**12, (1024, 1024, 1), np.uint16)
    for index in grid:
        save_tile(folder, index, samples, {})
    for compressed in (False, True):
        header = Image(blank(grid.extent, np.uint16), "YX", native={"compressed": compressed})
        start = time.perf_counter()
        write_source(folder / "out.tif", mosaic(folder, grid, header), "TIFF", overwrite=True)
        print(f"assembly, {compressed=}: {(time.perf_counter() - start) / len(grid) * 1e3:.1f} ms a tile")


def seams(folder: Path, side: int) -> None:
    plane = skimage.data.camera()[:side, 64 : 64 + side] / 255
    blobs = scipy.ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((side // 4,) * 3), 3)
    stack = 0.2 + 0.6 * (blobs > 0.5 * blobs.std())
    cases = [(plane, 0.0, f"--prior {prior}") for prior in ("tv", "tv --strength 4", "tgv", "wavelet", "frame")]
    cases += [(plane, 1.6, "--prior tv"), (plane, 1.6, "--prior frame")]
    cases += [(stack, 0.0, "--prior tv"), (stack, 1.0, "--prior tv")]
    print("| Task | Flags | Halo | RMS difference | Largest | RMS step at seams |\n|---|---|---|---|---|---|")
    for clean, width, flags in cases:
        noise = (0.01 if width else 0.1) * np.random.default_rng(0).standard_normal(clean.shape)
        np.save(folder / "in.npy", (scipy.ndimage.gaussian_filter(clean, width) + noise).astype(np.float32))
        command = ["deblur", "--psf", f"gaussian:{width}"] if width else ["denoise"]
        command += [str(folder / "in.npy"), "-o", str(folder / "out.npy"), "--overwrite", "--tol", "1e-4"]
        tile, results = len(clean) // (3 if clean.ndim == 2 else 2), []
        for tiles in (0, tile):
            with contextlib.redirect_stdout(io.StringIO()) as summary:
                if recon_main([*command, *flags.split(), "--tile", str(tiles)]):
                    raise SystemExit(1)
            results.append(np.load(folder / "out.npy"))
        difference = results[1] - results[0]
        steps = [np.diff(difference, axis=a).take(range(tile - 1, len(clean) - 1, tile), a) for a in range(clean.ndim)]
        halo = summary.getvalue().partition("halo of ")[2].split(",")[0]
        task = f"{clean.ndim}-D " + (f"deblur, Gaussian {width}" if width else "denoise")
        rms = [np.sqrt(np.mean(values**2)) for values in (difference, np.concatenate(steps, axis=None))]
        print(
            f"| {task} | `{flags}` | {halo} | {rms[0]:.1e} | {abs(difference).max():.1e} | {rms[1]:.1e} |", flush=True
        )


def main() -> None:
    studies = {"size": (size, 16384), "workers": (workers, 8192), "seams": (seams, 384), "costs": (costs, 8192)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--side", type=int, help="the side of the image, for a quicker trial")
    arguments = parser.parse_args()
    study, side = studies[arguments.study]
    with tempfile.TemporaryDirectory() as folder:
        study(Path(folder), arguments.side or side)


if __name__ == "__main__":
    main()
