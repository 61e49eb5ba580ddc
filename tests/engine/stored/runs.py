"""The runs whose checkpoints are kept here, each with the answer that the release which wrote it went on to.

To store new ones, run this file with that release first on ``PYTHONPATH``. It leaves existing files alone.
"""

from pathlib import Path

import torch

import recon
from recon.functions import L1, L21, Box, LeastSquares, SquaredL2
from recon.operators import Blur, Gradient
from tests.engine.examples import coupled, picture

FOLDER = Path(__file__).parent
PSF = torch.tensor([[0.1, 0.5], [0.3, 0.1]])


def deblurring(weight=0.01, seed=0):
    y = picture(seed=seed)
    u = recon.Variable(picture((13, 12)), Box(0, 1))
    return recon.Problem([recon.Term(SquaredL2(), Blur(PSF, "valid") @ u - y), recon.Term(L21(weight), Gradient() @ u)])


def batch(dtype=torch.float32):
    """The first problem is solved from the start, so a checkpoint holds its finished answer."""
    y = torch.stack([picture(noise=0.0) * 0, picture()]).to(dtype)
    u = recon.Variable(y)
    return recon.Problem([recon.Term(SquaredL2(), u - y), recon.Term(L21(0.2), Gradient() @ u)], batched=True)


def inexact():
    u = recon.Variable(picture(), LeastSquares(Blur(PSF), picture()))
    return recon.Problem([recon.Term(L1(0.01), Gradient() @ u)])


#: The problem, the options, and the iteration of the checkpoint. In iteration 6 the metric has just changed.
RUNS = {
    "fused": (deblurring, {"tol": 1e-3}, 6),
    "unfused": (deblurring, {"tol": 1e-3, "fuse": False}, 6),
    "batch": (lambda: batch(torch.float64), {"tol": 1e-3}, 30),
    "graph-cyclic": (deblurring, {"geometry": "graph", "schedule": "cyclic", "max_iter": 50}, 21),
    "haugazeau": (lambda: coupled().problem, {"method": "haugazeau", "schedule": "random", "max_iter": 30}, 11),
    "inexact": (inexact, {"max_iter": 20}, 11),
}


def write_checkpoint(name, path):
    make, options, stop = RUNS[name]
    recon.solve(make(), checkpoint=path, **options | {"max_iter": stop})


def summary(solution):
    return {
        "tensors": [tensor.clone() for tensor in solution.primal + solution.duals],
        "course": [solution.status, solution.iterations, solution.certified, solution.fused, solution.record.steps],
    }


if __name__ == "__main__":
    for name, (make, options, _) in RUNS.items():
        if not (path := FOLDER / f"v1-{name}.ckpt").exists():
            write_checkpoint(name, path)
            torch.save(summary(recon.solve(make(), **options)), path.with_suffix(".answer"))
