"""The figures for schedules and lags: wall time to come within RMS 1e-3 of the minimiser.

python -m experiments.schedules           all four parts
python -m experiments.schedules scans     tomography, MRI and a varying blur, split into blocks
python -m experiments.schedules blocks    one costly resolvent among cheap ones
python -m experiments.schedules lags      injected random delays
python -m experiments.schedules dask      one and two workers, and the coordinator's costs
"""

import argparse
import math
import os
import random
import statistics
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import skimage.data
import torch
from torch import Tensor

import recon
from experiments.splits import SPLITS
from recon import Problem, Term, Variable
from recon.cluster import connect
from recon.engine import Cyclic, Greedy, Periodic, Progress
from recon.engine.executors import Dask, Threads
from recon.functions import L1, L21, Box, Huber, Nuclear, SquaredL2
from recon.functions.base import Step
from recon.operators import Blur, Crop, Gradient

ACCURACY = 1e-3
FRAMES = 10

Delay = Callable[[random.Random], float]


class PreciseNuclear(Nuclear):
    """Its singular value decomposition is in double precision."""

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        return super().resolvent(x.double(), step).to(x.dtype)


class Delayed(Threads):
    """A thread for each block. Every job first sleeps for a random time."""

    def __init__(self, delay: Delay, seed: int) -> None:
        super().__init__(FRAMES + 2)
        self.delay = delay
        self.draws = [random.Random(f"{seed} {block}") for block in range(FRAMES + 2)]

    def submit(self, job: Callable[[], Any], block: int) -> Future[Any]:
        delay = self.delay(self.draws[block])

        def late() -> Any:
            time.sleep(delay)
            return job()

        return super().submit(late, block)


@dataclass
class Trace:
    seconds: list[float]
    errors: list[float]
    #: How often the watched block was evaluated.
    evaluations: int

    @property
    def time(self) -> float:
        return self.seconds[-1] if self.errors[-1] <= ACCURACY else math.inf


def trace(problem: Problem, minimiser: Tensor, watched: int, frame: Any = ..., **options: Any) -> Trace:
    """Run until the iterate is accurate. The clock stops for measuring only if no job is under way meanwhile."""
    seconds, errors, origin = [], [], time.perf_counter()

    def measure(progress: Progress) -> bool:
        nonlocal origin
        now = time.perf_counter()
        assert progress.iterate is not None
        seconds.append(now - origin)
        errors.append(distance(progress.iterate()[0][frame], minimiser[frame]))
        if not options.get("max_lag"):
            origin += time.perf_counter() - now
        return errors[-1] <= ACCURACY

    solution = recon.solve(problem, tol=0, max_iter=5000, callback=measure, **options)
    return Trace(seconds, errors, sum(watched in step for step in solution.record.steps))


def distance(first: Tensor, second: Tensor) -> float:
    return float((first - second).square().mean().sqrt())


def minimiser_of(problem: Problem, frame: Any = ...) -> Tensor:
    u = problem.variables[0]
    measure = None if frame is ... else Crop(u.start.shape, frame) @ u
    solution = recon.solve(problem, tol=ACCURACY / 10, scale=1.0, measure=measure)
    if not solution.converged:
        raise RuntimeError(f"the reference run ended with status {solution.status!r}")
    return solution.primal[0]


def photograph(side: int) -> Tensor:
    image = torch.from_numpy(skimage.data.camera()).float() / 255
    return torch.nn.functional.adaptive_avg_pool2d(image[None], side)[0]


def noisy(image: Tensor, sigma: float, seed: int = 0) -> Tensor:
    return image + sigma * torch.randn(image.shape, generator=torch.Generator().manual_seed(seed))


def blocks(folder: Path, side: int = 384) -> None:
    observed = noisy(photograph(side), 0.2)
    u = Variable(observed, Box(0, 1))
    costly = Term(PreciseNuclear(0.2), u)
    problem = Problem([Term(SquaredL2(), u - observed), Term(L21(0.2), Gradient() @ u), costly])
    settings: dict[str, dict[str, Any]] = {
        "scalar, all blocks": {"geometry": "scalar"},
        "scalar, costly block every 3rd": {"geometry": "scalar", "schedule": Periodic({costly: 3})},
        "scalar, two terms in turn": {"geometry": "scalar", "schedule": Cyclic(terms=2)},
        "graph, all blocks (the default)": {},
        "graph, costly block every 3rd": {"geometry": "graph", "schedule": Periodic({costly: 3})},
    }
    minimiser, watched = minimiser_of(problem), problem.blocks.index(costly)
    traces = {name: [trace(problem, minimiser, watched, **options)] for name, options in settings.items()}
    report({"One costly resolvent among cheap ones": traces}, "SVDs", folder / "schedules-blocks.png")


def scans(side: int = 128) -> None:
    """A pass applies the whole operator and its adjoint once. Probes and greedy's scores are counted."""
    settings: dict[str, dict[str, Any]] = {
        "all blocks": {},
        "all blocks, two threads": {"executor": "threads", "workers": 2},
        "all blocks, scalar geometry": {"geometry": "scalar"},
        "two of the five terms in turn": {"schedule": Cyclic(terms=2)},
        "two of the five terms, greedy": {"schedule": Greedy(terms=2)},
        "two threads, max_lag=2": {"executor": "threads", "workers": 2, "max_lag": 2},
    }
    for make in SPLITS:
        split = make(side)
        minimiser = minimiser_of(split.problem(), split.frame)
        print(f"\n{split.title}\n\n| Run | Iterations | Passes | Seconds | Speed-up |\n|---|---|---|---|---|")
        first = None
        for name, options in settings.items():
            problem = split.problem()
            run = trace(problem, minimiser, 1, split.frame, **{"geometry": "probed", **options})
            first = first or run.time
            print(f"| {name} | {len(run.errors)} | {split.passes():.0f} | {run.time:.2f} | {first / run.time:.2f} |")


def lags(side: int = 32) -> None:
    image = photograph(side)
    u = Variable(torch.full_like(image, 0.5))
    blurs = [Blur(recon.psf.motion(15, 180 * k / FRAMES)) for k in range(FRAMES)]
    terms = [Term(Huber(1.0, 0.02, None), blur @ u - noisy(blur(image), 0.02, k)) for k, blur in enumerate(blurs)]
    problem = Problem([*terms, Term(L21(0.02), Gradient(boundary="periodic") @ u)])
    settings: dict[str, dict[str, Any]] = {
        "scalar, synchronous": {"geometry": "scalar"},
        "scalar, max_lag=8": {"geometry": "scalar", "max_lag": 8},
        "graph, synchronous (the default)": {},
        "graph, max_lag=8": {"geometry": "graph", "max_lag": 8},
    }
    minimiser = minimiser_of(problem)

    def delay(draw: random.Random) -> float:
        return 0.2 if draw.random() < 0.1 else 0.01

    traces = {
        name: [trace(problem, minimiser, 1, executor=Delayed(delay, seed), **options) for seed in range(3)]
        for name, options in settings.items()
    }
    report({"Injected delays: 10 ms, or one time in ten 200 ms": traces}, "Jobs of one term")


def report(panels: dict[str, dict[str, list[Trace]]], counted: str, path: Path | None = None) -> None:
    """Print a table of medians for each panel, and plot every run. A speed-up is over the panel's first row."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(2 + 4.4 * len(panels), 4), layout="constrained")
    for axes, (title, traces) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True):
        print(f"\n{title}\n\n| Run | Iterations | {counted} | Seconds | Speed-up |\n|---|---|---|---|---|")
        times = [statistics.median(run.time for run in runs) for runs in traces.values()]
        for k, (name, runs) in enumerate(traces.items()):
            iterations = statistics.median_low(len(run.errors) for run in runs)
            evaluations = statistics.median_low(run.evaluations for run in runs)
            print(f"| {name} | {iterations} | {evaluations} | {times[k]:.2f} | {times[0] / times[k]:.2f} |")
            for run in runs:
                axes.semilogy(run.seconds, run.errors, f"C{k}", linewidth=1.2, label=name if run is runs[0] else None)
        axes.axhline(ACCURACY, color="grey", linestyle=":")
        axes.set(title=title, xlabel="wall time (s)", ylabel="RMS distance to the minimiser", xlim=0)
        axes.legend(loc="upper right", frameon=False)
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=100)


def pace(problem: Problem, iterations: int, **options: Any) -> tuple[float, float]:
    """Milliseconds for an iteration after the first two: on the wall, and of this process's CPU time."""
    marks = []

    def mark(progress: Progress) -> None:
        marks.append((time.perf_counter(), time.process_time()))

    recon.solve(problem, geometry="scalar", tol=0, max_iter=iterations + 2, callback=mark, **options)
    wall, cpu = (1000 * (last - first) / iterations for first, last in zip(marks[1], marks[-1], strict=True))
    return wall, cpu


def dask(side: int = 384) -> None:
    def frames(penalty: Any, count: int, length: int) -> Problem:
        u = Variable(image := photograph(length))
        return Problem([Term(penalty, u - noisy(image, 0.1, k)) for k in range(count)])

    heavy = frames(PreciseNuclear(1.0), 4, side)
    paces = {"serial": pace(heavy, 4), "two threads": pace(heavy, 4, executor="threads", workers=2)}
    with connect(workers=2) as client:
        paces["Dask, two workers"] = pace(heavy, 4, executor=Dask(client))
        print("\nThe coordinator's and scheduler's CPU time, for 16 cheap blocks\n")
        print("| Image | ms an iteration | ms a block | The whole serial iteration, ms |\n|---|---|---|---|")
        for length in (16, 512):
            light = frames(L1(), 15, length)
            cpu, serial = pace(light, 8, executor=Dask(client))[1], pace(light, 8)[1]
            print(f"| {length}² | {cpu:.0f} | {cpu / 16:.1f} | {serial:.1f} |")
        client.retire_workers(sorted(client.nthreads())[:1])
        paces["Dask, one worker"] = pace(heavy, 4, executor=Dask(client))
    print(f"\nFour SVDs of {side}² in each iteration\n\n| Executor | ms an iteration | Speed-up |\n|---|---|---|")
    for name in ("serial", "two threads", "Dask, one worker", "Dask, two workers"):
        print(f"| {name} | {paces[name][0]:.0f} | {paces['serial'][0] / paces[name][0]:.2f} |")


def main() -> None:
    parts: dict[str, Callable[[Path], None]] = {
        "scans": lambda folder: scans(),
        "blocks": blocks,
        "lags": lambda folder: lags(),
        "dask": lambda folder: dask(),
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", nargs="?", choices=list(parts))
    parser.add_argument("--images", type=Path, default=Path(__file__).parents[1] / "docs" / "images")
    arguments = parser.parse_args()
    # One thread for each job, here and in the workers, so that only the executor brings parallelism.
    os.environ["OMP_NUM_THREADS"] = os.environ["NUMBA_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    for name in [arguments.part] if arguments.part else parts:
        parts[name](arguments.images)


if __name__ == "__main__":
    main()
