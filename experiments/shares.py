"""The cost of sharing a family among threads: ``python -m experiments.shares``."""

import statistics
import time
from functools import partial
from typing import Any

import torch
from torch import Tensor

import recon
from experiments.families import minimiser_of, reach, rows
from experiments.schedules import ACCURACY, photograph
from recon import Problem, Term, Variable
from recon.engine import Greedy
from recon.functions import Box, Function, Nuclear, SquaredL2
from recon.functions.base import Parameter, Step
from recon.kernels.compilation import compiling
from recon.operators import LinearMap

_PATCHES = (8, 4)  # the sides of the patches that make the columns of a quadrant's thinner matrices


class Unfoldings(LinearMap):
    """A square image ↦ each of its quadrants three times: as it is, and with its patches of two sizes in rows."""

    def __init__(self, side: int) -> None:
        half, self.side = side // 2, side
        quadrants = torch.arange(side**2).view(2, half, 2, half).transpose(1, 2).reshape(4, half, half)
        patches = (quadrants.unfold(1, size, size).unfold(2, size, size) for size in _PATCHES)
        self._index = torch.cat([part.reshape(4, -1) for part in (quadrants, *patches)])
        self.widths = torch.tensor([half, *(size**2 for size in _PATCHES)]).repeat_interleave(4)

    def apply(self, x: Tensor) -> Tensor:
        return x.flatten()[self._index]

    def adjoint(self, y: Tensor) -> Tensor:
        return y.new_zeros(self.side**2).index_add_(0, self._index.flatten(), y.flatten()).view(self.side, self.side)

    def select_rows(self, axis: int, index: Tensor, like: Tensor) -> LinearMap:
        part = Unfoldings.__new__(Unfoldings)
        vars(part).update(vars(self), _index=self._index[index])
        return part

    def frame_bound(self, shape: tuple[int, ...]) -> float | None:
        return 3.0 if len(self._index) == 12 else None


class UnequalNuclear(Function):
    """The nuclear norm of each row, folded into a matrix of its own width."""

    coupled_axes = (-1,)

    def __init__(self, widths: Tensor) -> None:
        self._widths = Parameter(widths[:, None].float(), "the widths")

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        widths = torch.as_tensor(self._widths.like(x)).flatten().int().tolist()
        pairs = zip(x, widths, strict=True)
        return torch.stack([Nuclear().resolvent(row.view(-1, width), step).flatten() for row, width in pairs])


def unequal(side: int = 512) -> None:
    """Half of the pixels are known."""
    image, cut = photograph(side), Unfoldings(side)
    seen = torch.rand(image.shape, generator=torch.Generator().manual_seed(0)) < 0.5
    u = Variable(image * seen, Box(image * seen, torch.where(seen, image, 1)))
    problem = Problem([Term(UnequalNuclear(cut.widths), cut @ u, blocks=12)])
    once = partial(reach, problem, minimiser_of(problem, ACCURACY), ACCURACY)

    def threaded(**options: Any) -> Any:
        runs = [once(executor="threads", workers=2, **options) for _ in range(3)]
        return sorted(runs, key=lambda run: run.seconds)[1]

    serial = [once(geometry=geometry) for geometry in ("graph", "probed", "scalar")]
    others = {"all, two threads": threaded(geometry=min(serial, key=lambda run: run.seconds).geometry)}
    others |= {f"all, two threads, max_lag={lag}": threaded(max_lag=lag) for lag in (1, 4)}
    others["half, greedy, two threads"] = threaded(schedule=Greedy(terms=6))
    others["half, greedy, two threads, max_lag=1"] = threaded(schedule=Greedy(terms=6), max_lag=1)
    rows("12 unequal SVDs", serial, others)


class Slow(SquaredL2):
    """Each row takes 20 ms."""

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        time.sleep(0.02 * len(x))
        return super().resolvent(x, step)


def slow_blocks() -> str:
    u, parts = Variable(torch.zeros(8, 4)), Variable(torch.zeros(1, 4))
    family = Problem([Term(Slow(), u - 1, blocks=8)])
    apart = Problem([Term(Slow(), parts - row) for row in range(8)])

    def seconds(problem: Problem) -> float:
        start = time.perf_counter()
        recon.solve(problem, executor="threads", workers=8, tol=0, max_iter=20)
        return time.perf_counter() - start

    together, alone = (statistics.median(seconds(problem) for _ in range(3)) for problem in (family, apart))
    return f"\nEight sleeping blocks on eight threads: {together:.2f} s as a family, {alone:.2f} s as separate terms."


def main() -> None:
    torch.set_num_threads(1)
    print("| Problem | Blocks | Epochs | Seconds | Speed-up |\n|---|---|---|---|---|")
    with compiling():
        unequal()
        print(slow_blocks())


if __name__ == "__main__":
    main()
