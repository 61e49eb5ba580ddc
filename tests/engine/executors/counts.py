"""Launches and bytes of one iteration on the simulated device: ``python -m tests.engine.executors.counts``.

A launch is a Triton kernel, a torch operation that is not a view, or an upload. It moves each of its tensors once.
"""

import os
from contextlib import ExitStack
from itertools import pairwise
from unittest import mock

import numpy as np
import skimage.data

import recon
from recon.functions.frame import AdaptiveFrame
from tests.engine.executors.simulated_cuda import simulate

CASES = {
    "TV denoising": ("denoise", False, {"prior": "tv", "weight": 0.05}),
    "TV deblurring": ("deblur", False, {"prior": "tv", "weight": 0.002}),
    "Frame deblurring": ("deblur", False, {"prior": "frame"}),
    "Frame deblurring, colour": ("deblur", True, {"prior": "frame"}),
}


def widened(stack, side):
    """The interpreter's time goes by programs, so give it few. That changes only the length of the partial sums."""
    from recon.kernels.gpu import frame, gradient, pointwise, sparse, spectral

    wide = gradient.shrink, gradient.adjoint, pointwise.update, pointwise.movement, sparse.combine
    for kernel in (*wide, spectral.fourier, spectral.shuffle, spectral.cosine):
        stack.enter_context(mock.patch.object(kernel, "block", side * side))
    stack.enter_context(mock.patch.object(frame.strips, "block", 16 * side))
    stack.enter_context(mock.patch.object(frame, "_ROWS", 8))


def iteration(case, side=256, kernels=True):
    """The launches of an iteration with no stopping check, and its bytes a value."""
    task, colour, options = CASES[case]
    y = skimage.data.astronaut()[:side, 128 : 128 + side, slice(None) if colour else 1] / 255
    y = (y + 0.02 * np.random.default_rng(0).standard_normal(y.shape)).astype(np.float32)
    marks = []

    def mark(progress):
        """Only the iterations with the case's own prior, and not those of a TV pilot."""
        if options["prior"] == "tv" or filtered.called:
            marks.append(len(gpu.launches))
        return len(marks) == 5

    with simulate(kernels=kernels) as gpu, ExitStack() as stack:
        if kernels:
            widened(stack, side)
        spy = mock.patch.object(AdaptiveFrame, "subtract_lost", autospec=True, side_effect=AdaptiveFrame.subtract_lost)
        filtered, psf = stack.enter_context(spy), [recon.psf.motion(max(side // 17, 3), 30)] * (task == "deblur")
        getattr(recon, task)(y, *psf, device="cuda", sigma=0.02, solver={"callback": mark, "tol": 0}, **options)
    launches = min((gpu.launches[first:last] for first, last in pairwise(marks)), key=len)
    return [name for name, _, _ in launches], sum(size for _, _, size in launches) / y.size


if __name__ == "__main__":
    os.environ["TRITON_INTERPRET"] = "1"
    print("| Iteration | Launches | Of which FFTs | Bytes | Plain launches | Plain bytes |\n" + "|---" * 6 + "|")
    for name in (name for name, (_, colour, _) in CASES.items() if not colour):  # colour takes minutes at this size
        (fused, moved), (plain, plain_moved) = iteration(name), iteration(name, kernels=False)
        ffts = sum("fft" in launch for launch in fused)
        print(f"| {name} | {len(fused)} | {ffts} | {moved:.0f} | {len(plain)} | {plain_moved:.0f} |", flush=True)
