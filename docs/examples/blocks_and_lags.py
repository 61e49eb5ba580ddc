"""Update only some blocks in each iteration, and let their results arrive late.

The problem fills in a picture from half of its pixels. It asks that each of 64 overlapping tiles has a low rank, and
each tile is one block.
"""

import matplotlib.pyplot as plt
import torch
from skimage import data

import recon
from recon.engine import Greedy, Random
from recon.functions import Nuclear, SquaredL2
from recon.operators import Mask, Wrapped


def tiles(x: torch.Tensor) -> torch.Tensor:
    """From 96×96 pixels to 64 tiles of 24×24, on four shifted grids."""
    grids = torch.stack([x.roll(shift, (0, 1)) for shift in ((0, 0), (0, 12), (12, 0), (12, 12))])
    return grids.reshape(4, 4, 24, 4, 24).transpose(2, 3).reshape(64, 24, 24)


torch.manual_seed(0)
truth = torch.tensor(data.camera()[100:196, 200:296] / 255, dtype=torch.float32)
known = torch.rand_like(truth) < 0.5

u = recon.Variable(truth * known)
fit = recon.Term(SquaredL2(), Mask(known) @ (u - truth))
low_rank = recon.Term(Nuclear(0.02), Wrapped(tiles, (96, 96)) @ u, blocks=64)
problem = recon.Problem([fit, low_rank])
minimiser = recon.solve(problem, tol=1e-4)[u]


def plot_run(label: str, **options: object) -> None:
    epochs, errors = [], []

    def record(progress: recon.engine.Progress) -> bool:
        epochs.append(progress.epochs)
        errors.append(float((progress.primal()[0] - minimiser).square().mean().sqrt()))
        return errors[-1] < 1e-3  # True stops the solve

    recon.solve(problem, tol=0, callback=record, **options)
    plt.semilogy(epochs, errors, label=label)
    print(f"{label}: {epochs[-1]:.0f} epochs")


plt.figure(figsize=(7, 4), layout="constrained")
plot_run("All blocks")
plot_run("A quarter, at random", schedule=Random(terms=16))
plot_run("A quarter, greedy", schedule=Greedy(terms=16))
plot_run("A quarter, at random, up to 4 iterations late", schedule=Random(terms=16), executor="delayed", max_lag=4)
plt.xlabel("epochs (passes over all blocks)")
plt.ylabel("RMS distance to the minimiser")
plt.legend()
plt.savefig("blocks_and_lags.png")
