"""The tables under "Hundreds of blocks" in docs/schedules.md: epochs and seconds to reach a given accuracy.

python -m experiments.families [published] [tiles] [tomography]
"""

import argparse
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

import recon
from experiments.race.scans import cases
from experiments.schedules import ACCURACY, distance, noisy, photograph
from experiments.spdhg import Spdhg
from recon import Problem, Term, Variable
from recon.app.run.inputs.problems import rows_and_blur
from recon.engine import Cyclic, Greedy, Progress, Random
from recon.functions import L21, Box, Nuclear, SquaredL2
from recon.kernels.compilation import compiling
from recon.operators import Gradient, LinearMap, Radon

clock = time.perf_counter


class Run(NamedTuple):
    geometry: str
    iterations: int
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
    return Run(solution.geometry, solution.iterations, *found)


def minimiser_of(problem: Problem, accuracy: float) -> Tensor:
    solution = recon.solve(problem, tol=accuracy / 3, scale=1.0)
    if not solution.converged:
        raise RuntimeError(f"the reference run ended with status {solution.status!r}")
    return solution.primal[0]


def table(title: str, runs: dict[str, Run]) -> None:
    """A speed-up is over the quickest run with all blocks."""
    best = min(run.seconds for name, run in runs.items() if name.startswith("all"))
    print(f"\n{title}\n\n| Run | Geometry | Epochs | Seconds | ms an iteration | Speed-up |\n|---|---|---|---|---|---|")
    for name, (geometry, iterations, epochs, seconds) in runs.items():
        figures = f"{epochs:.0f} | {seconds:.2f} | {1e3 * seconds / iterations:.2f} | {best / seconds:.2f}"
        print(f"| {name} | {geometry} | {figures} |", flush=True)


def published() -> None:
    image = photograph(96)
    problem = rows_and_blur(image)
    minimiser = minimiser_of(problem, 3e-4)
    accuracy, runs = 10 ** (-38 / 20) * distance(minimiser, problem.variables[0].start), {}
    for geometry in "probed", "scalar":
        tenth = {"random": Random(terms=43), "cyclic": Cyclic(terms=43), "greedy": Greedy(terms=43)}
        three = rows_and_blur(image, cut=False)
        runs[f"all, as three terms ({geometry})"] = reach(three, minimiser, accuracy, geometry=geometry)
        runs[f"all 424 ({geometry})"] = reach(problem, minimiser, accuracy, geometry=geometry)
        for name, schedule in tenth.items():
            runs[f"43, {name} ({geometry})"] = reach(problem, minimiser, accuracy, geometry=geometry, schedule=schedule)
    table("The published experiment, to −38 dB", runs)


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
        settings: dict[str, dict[str, Any]] = {
            **{f"all ({geometry})": {"geometry": geometry} for geometry in ("graph", "probed", "scalar")},
            "a quarter, random": {"schedule": Random(terms=cut.total // 4)},
            "a quarter, greedy": {"schedule": Greedy(terms=cut.total // 4)},
        }
        minimiser = minimiser_of(problem, ACCURACY)
        runs = {name: reach(problem, minimiser, ACCURACY, **options) for name, options in settings.items()}
        table(f"{model.__name__.title()}, with a nuclear norm on {cut.total} tiles of {tile}², to RMS 1e-3", runs)


def tomography(side: int = 128) -> None:
    scan = cases.tomography(side)
    u, y = Variable(scan.start), torch.from_numpy(scan.y)
    problem = Problem([Term(SquaredL2(), scan.operator @ u - y, blocks=side), Term(L21(scan.tv), Gradient() @ u)])
    minimiser = minimiser_of(problem, ACCURACY / 3)
    settings: dict[str, dict[str, Any]] = {
        "all": {},
        "a quarter, random": {"schedule": Random(terms=side // 4)},
        "a tenth, random": {"schedule": Random(terms=max(side // 10, 1))},
    }
    runs = {name: reach(problem, minimiser, ACCURACY, **options) for name, options in settings.items()}
    assert isinstance(scan.operator, Radon)
    peer, most = Spdhg(scan.operator, scan.y, scan.tv), 60
    for tau in (10 ** (power / 2) / side for power in range(-6, -2)):
        origin, run = clock(), Run("", 1, math.inf, math.inf)
        for epoch, x in zip(range(1, most + 1), peer.epochs(scan.start.numpy(), tau), strict=False):
            if distance(torch.from_numpy(x), minimiser) <= ACCURACY:
                run = Run("", 2 * side * epoch, epoch, clock() - origin)
                break
        runs[f"SPDHG, one view, τ = {tau:.1e}"] = run
    table(f"{scan.title}, to RMS 1e-3", runs)


def main() -> None:
    parts: dict[str, Callable[[], None]] = {"published": published, "tiles": tiles, "tomography": tomography}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"from {', '.join(parts)}; all by default")
    names = parser.parse_args().parts or list(parts)
    if unknown := set(names) - set(parts):
        parser.error(f"unknown part {', '.join(sorted(unknown))}: choose from {', '.join(parts)}")
    torch.set_num_threads(1)
    with compiling():
        for name in names:
            parts[name]()


if __name__ == "__main__":
    main()
