"""The figures for many blocks in docs/benchmarks/speed.md: epochs and seconds to reach a given accuracy.

python -m experiments.families [published] [tiles] [tomography]
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import recon
from experiments.race.scans import cases
from experiments.schedules import ACCURACY, distance, noisy, photograph
from experiments.spdhg import Spdhg
from recon import Problem, Term, Variable
from recon.app.run.inputs.problems import rows_and_blur
from recon.engine import Greedy, Progress, Random
from recon.functions import L21, Box, Nuclear, SquaredL2
from recon.kernels.compilation import compiling
from recon.operators import Gradient, LinearMap, Radon

clock = time.perf_counter


class Run(NamedTuple):
    geometry: str
    epochs: float
    #: With the set-up, and without the measuring. Infinite if the accuracy was not reached.
    seconds: float


def reach(problem: Problem, minimiser: Tensor, accuracy: float, **options: Any) -> Run:
    recon.solve(problem, tol=0, max_iter=2, **options)  # load the kernels, and make the operators' constants
    origin, found = clock(), (math.inf, math.inf)

    def measure(progress: Progress) -> bool:
        nonlocal origin, found
        now = clock()
        assert progress.primal is not None
        if done := distance(progress.primal()[0], minimiser) <= accuracy:
            found = progress.epochs, now - origin
        origin += clock() - now
        return done

    solution = recon.solve(problem, tol=0, max_iter=3000, callback=measure, **options)
    return Run(solution.geometry, *found)


def minimiser_of(problem: Problem, accuracy: float) -> Tensor:
    solution = recon.solve(problem, tol=accuracy / 3, scale=1.0)
    if not solution.converged:
        raise RuntimeError(f"the reference run ended with status {solution.status!r}")
    return solution.primal[0]


def rows(title: str, synchronous: list[Run], others: dict[str, Run]) -> None:
    """A speed-up is over the quickest synchronous run."""
    best = min(synchronous, key=lambda run: run.seconds)
    for name, run in {f"all, {best.geometry}": best, **others}.items():
        print(
            f"| {title} | {name} | {run.epochs:.0f} | {run.seconds:.2f} | {best.seconds / run.seconds:.2f} |",
            flush=True,
        )
        title = ""


def centre(side: int = 96) -> Tensor:
    """The image of ``experiment=blocks``."""
    return photograph(512)[256 - side // 2 : 256 + side // 2, 256 - side // 2 : 256 + side // 2]


def published() -> str:
    image = centre()
    problem, three = rows_and_blur(image), rows_and_blur(image, cut=False)
    minimiser = minimiser_of(problem, 3e-4)
    run = partial(reach, minimiser=minimiser, accuracy=10 ** (-38 / 20) * distance(minimiser, 0 * minimiser))
    tenth = {"43, random": Random(terms=43), "43, greedy": Greedy(terms=43)}
    rows("The published experiment", [run(problem)], {name: run(problem, schedule=s) for name, s in tenth.items()})
    lines = ["\n| ms an iteration | Three terms | All 424 blocks | 43 at random |\n|---|---|---|---|"]
    for geometry in "probed", "scalar":
        runs = (three, "all"), (problem, "all"), (problem, Random(terms=43))
        times = [min(pace(each, geometry=geometry, schedule=plan) for _ in range(3)) for each, plan in runs]
        lines.append(f"| {geometry} | " + " | ".join(f"{1e3 * seconds:.2f}" for seconds in times) + " |")
    return "\n".join(lines)


def pace(problem: Problem, count: int = 60, **options: Any) -> float:
    """Seconds an iteration, after the first."""
    times: list[float] = []
    recon.solve(problem, tol=0, max_iter=count + 1, callback=lambda progress: times.append(clock()), **options)
    return (times[-1] - times[0]) / count


class Tiles(LinearMap):
    """A square image ↦ its tiles, on four grids that are shifted along the diagonal and wrap around."""

    def __init__(self, side: int, tile: int) -> None:
        self.side, self.tile, self.count, self.shifts = side, tile, side // tile, range(0, tile, tile // 4)
        self.total = len(self.shifts) * self.count**2

    def apply(self, x: Tensor) -> Tensor:
        grids = torch.stack([x.roll((shift, shift), (0, 1)) for shift in self.shifts])
        return grids.view(-1, self.tile, self.count, self.tile).transpose(1, 2).reshape(-1, self.tile, self.tile)

    def adjoint(self, y: Tensor) -> Tensor:
        grids = y.reshape(-1, self.count, self.tile, self.tile).transpose(1, 2).reshape(-1, self.side, self.side)
        first, *others = (grid.roll((-shift, -shift), (0, 1)) for shift, grid in zip(self.shifts, grids, strict=True))
        return sum(others, first)

    def frame_bound(self, shape: tuple[int, ...]) -> float:
        return float(len(self.shifts))


def denoising(image: Tensor, cut: Tiles) -> Problem:
    y = noisy(image, 0.1)
    u = Variable(y)
    low_rank = Term(Nuclear(0.125), cut @ u, blocks=cut.total)
    return Problem([Term(SquaredL2(), u - y), Term(L21(0.03), Gradient() @ u), low_rank])


def completion(image: Tensor, cut: Tiles) -> Problem:
    """Half of the pixels are known."""
    seen = torch.rand(image.shape, generator=torch.Generator().manual_seed(0)) < 0.5
    u = Variable(image * seen, Box(image * seen, torch.where(seen, image, 1)))
    return Problem([Term(Nuclear(), cut @ u, blocks=cut.total)])


def tiles(side: int = 256) -> None:
    for model, tile in (denoising, side // 8), (completion, side // 8), (completion, side // 4):
        cut = Tiles(side, tile)
        problem = model(photograph(side), cut)
        run = partial(reach, problem, minimiser_of(problem, ACCURACY), ACCURACY)
        quarter = {"a quarter, random": Random(terms=cut.total // 4), "a quarter, greedy": Greedy(terms=cut.total // 4)}
        rows(
            f"{model.__name__.title()}, {cut.total} tiles of {tile}²",
            [run(geometry=geometry) for geometry in ("graph", "probed", "scalar")],
            {name: run(schedule=schedule) for name, schedule in quarter.items()},
        )


def tomography(side: int = 128) -> None:
    scan = cases.tomography(side)
    u, y = Variable(scan.start), torch.from_numpy(scan.y)
    problem = Problem([Term(SquaredL2(), scan.operator @ u - y, blocks=side), Term(L21(scan.tv), Gradient() @ u)])
    minimiser = minimiser_of(problem, ACCURACY / 3)
    assert isinstance(scan.operator, Radon)
    peer, run = Spdhg(scan.operator, scan.y, scan.tv), partial(reach, problem, minimiser, ACCURACY)

    def spdhg(tau: float) -> Run:
        origin = clock()
        for epoch, x in zip(range(1, 61), peer.epochs(scan.start.numpy(), tau), strict=False):
            if distance(torch.from_numpy(x), minimiser) <= ACCURACY:
                return Run("", epoch, clock() - origin)
        return Run("", math.inf, math.inf)

    tuned = min((spdhg(10 ** (power / 2) / side) for power in range(-6, -2)), key=lambda run: run.seconds)
    others = {"a quarter, random": run(schedule=Random(terms=side // 4)), "SPDHG, one view, tuned": tuned}
    rows(scan.title, [run()], others)


def main() -> None:
    parts: dict[str, Callable[[], str | None]] = {"published": published, "tiles": tiles, "tomography": tomography}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"from {', '.join(parts)}; all by default")
    names = parser.parse_args().parts or list(parts)
    if unknown := set(names) - set(parts):
        parser.error(f"unknown part {', '.join(sorted(unknown))}: choose from {', '.join(parts)}")
    torch.set_num_threads(1)
    print("| Problem | Blocks | Epochs | Seconds | Speed-up |\n|---|---|---|---|---|")
    with compiling():
        print(*filter(None, [parts[name]() for name in names]))


if __name__ == "__main__":
    main()
