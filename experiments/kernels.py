"""What an iteration costs beside the machine's limits: ``python -m experiments.kernels``."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import skimage.data
import torch
from PIL import Image
from torch import Tensor

import recon
from recon.functions import L21, Box, KullbackLeibler, SquaredL2
from recon.functions.decorrelated import Decorrelated
from recon.functions.frame import AdaptiveFrame
from recon.operators import Blur, Gradient

PEAK_MEMORY = """
import resource, torch, recon
recon.denoise(torch.rand(256, 256), prior="tv", weight=0.1)
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
y = torch.rand(4096, 4096)
recon.denoise(y, prior="tv", weight=0.1)
print((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) * 1024 / y.nbytes)
"""


def seconds(call: Callable[[], Any], rounds: int = 7) -> float:
    call()
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return median(times)


def photograph(side: int) -> Tensor:
    image = np.pad(skimage.data.camera() / 255, (0, max(0, side - 512)), mode="symmetric")[:side, :side]
    return torch.tensor(image + 0.1 * np.random.default_rng(0).standard_normal(image.shape), dtype=torch.float32)


def model(name: str, y: Tensor) -> recon.Problem:
    u, psf = recon.Variable(y, Box(0, None) if name == "Poisson" else None), recon.psf.motion(min(15, len(y) // 2), 30)
    if name == "Poisson":
        fit = recon.Term(KullbackLeibler(y.abs()), Blur(psf) @ u)
    elif name == "unknown borders":
        fit = recon.Term(SquaredL2(), Blur(psf, "valid") @ u - Blur(psf, "valid")(y))
    else:
        fit = recon.Term(SquaredL2(), (Blur(psf) @ u if name == "deblurring" else u) - y)
    return recon.Problem([fit, recon.Term(L21(0.1 if name == "denoising" else 0.01), Gradient() @ u)])


def iteration(problem: recon.Problem, count: int, **options: Any) -> float:
    """The median time between two callbacks, which leaves out set-up and the occasional stopping check."""
    stamps: list[float] = []
    recon.solve(problem, tol=0, max_iter=count, callback=lambda _: stamps.append(time.perf_counter()), **options)
    return float(np.median(np.diff(stamps)[count // 3 :]))


#: Image-sized arrays that an iteration reads or writes, pass by pass, and its pairs of transforms.
TRAFFIC = {"denoising": (15, 1), "deblurring": (16, 1), "unknown borders": (27, 2), "Poisson": (32, 2)}


def table() -> None:
    source = torch.rand(64 << 20)
    target = torch.empty_like(source)
    bandwidth = 3 * source.nbytes / seconds(lambda: torch.add(source, target, out=target))
    print(f"Memory bandwidth, reads and writes of an in-place sum: {bandwidth / 1e9:.1f} GB/s\n")
    print("| Iteration | Size | ms | ns a pixel | Share of bandwidth | Time over its torch FFTs | Plain torch, ms |")
    print("|---|---|---|---|---|---|---|")
    for name, (arrays, pairs) in TRAFFIC.items():
        for side in (512, 1600, 5120) if name in ("denoising", "deblurring") else (512, 1600):
            y = photograph(side)
            problem, count = model(name, y), 90 if side == 512 else 30
            fused = iteration(problem, count)
            ffts = pairs * seconds(lambda y=y: torch.fft.irfft2(torch.fft.rfft2(y)))  # type: ignore[misc]
            plain = f"{1e3 * iteration(problem, 30, fuse=False):.1f}" if side == 512 else ""
            share = f"{arrays * y.nbytes / fused / bandwidth:.0%}" if side > 512 else "in cache"
            cells = f"{1e3 * fused:.2f} | {1e9 * fused / side**2:.1f} | {share} | {fused / ffts:.2f} | {plain}"
            print(f"| {name} | {side}² | {cells} |", flush=True)


def frame_table() -> None:
    print("\n| Frame filter | ms | ns a value | Plain torch, ms |\n|---|---|---|---|")
    for name, shape in (("512²", (1, 512, 512)), ("512², colour", (3, 512, 512)), ("24×160×160", (1, 24, 160, 160))):
        x, guide = torch.randn(2, 1, *shape)
        filters = (Decorrelated(AdaptiveFrame(guide, ndim=len(shape) - 1, fuse=fuse)) for fuse in (True, False))
        fused, plain = (seconds(partial(frame.resolvent, x, 1.0), 5) for frame in filters)
        print(f"| {name} | {1e3 * fused:.1f} | {1e9 * fused / x.numel():.1f} | {1e3 * plain:.0f} |", flush=True)


def start_up() -> float:
    """Seconds that `recon denoise` takes on a 512² PNG beyond importing torch, interleaved."""
    with tempfile.TemporaryDirectory() as folder:
        source, extra = Path(folder, "in.png"), []
        Image.fromarray((photograph(512).clamp(0, 1) * 255).byte().numpy()).save(source)
        for turn in range(8):
            times = []
            for command in (["-m", "recon", "denoise", source, "-o", f"{folder}/{turn}.png"], ["-c", "import torch"]):
                start = time.perf_counter()
                subprocess.run([sys.executable, *map(str, command)], check=True, capture_output=True)
                times.append(time.perf_counter() - start)
            extra.append(times[0] - times[1])
    return median(extra[1:])


def main() -> None:
    os.environ["RECON_COMPILE"] = "always"  # here and in the commands
    peak = subprocess.run([sys.executable, "-c", PEAK_MEMORY], check=True, capture_output=True, text=True).stdout
    print(f"Grey TV denoising at 4096² peaks at {float(peak):.1f} image-sized arrays, with its input and result")
    print(f"`recon denoise` takes {start_up():.2f} s more than `import torch`")
    tiny = model("denoising", photograph(8))
    for geometry in ("graph", "scalar"):
        print(f"An iteration on 8×8 pixels, {geometry}: {1e6 * iteration(tiny, 300, geometry=geometry):.0f} µs")
    table()
    frame_table()


if __name__ == "__main__":
    main()
