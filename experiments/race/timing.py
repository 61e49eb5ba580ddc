"""Run one race: find what each side needs, then time them all in turn."""

import functools
import statistics
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from experiments.race import ours
from experiments.race.cache import Cache
from experiments.race.cases import ACCURACY, Array, Case, rms
from experiments.race.entry import Run, Steps
from experiments.race.peers import PEERS
from experiments.race.trace import Trace, bisect, follow
from experiments.race.tuning import tuned

_MOST = 100_000  # iterations; the cap on time comes first
_PROBE = 3  # iterations that price one of a peer's algorithms
_BRIEF = 0.1  # seconds; a run as short as this is repeated more, since it feels noise more


@dataclass
class Runner:
    """One side's showing in one race."""

    name: str
    algorithm: str
    device: str
    steps: Steps
    iterations: int
    error: float
    trace: Trace
    times: list[float] = field(default_factory=list)
    cold_seconds: float | None = None
    peak_bytes: int | None = None
    #: Ours only: the iterations and seconds of the same call, cut short at the first iterate that is accurate enough.
    hindsight: tuple[int, float] | None = None

    @property
    def arrived(self) -> bool:
        return self.error <= ACCURACY

    @property
    def seconds(self) -> float:
        """The median time; for a peer that did not arrive, how long it was given."""
        return statistics.median(self.times)


_Entrant = tuple[Runner, Callable[[], Any]]


def race(
    case: Case, sample: Case, peers: list[str], cache: Cache, device: str, rounds: int, cap: float
) -> list[Runner]:
    """Our side, then each peer that can express the objective. Each is timed ``rounds`` times, or for half the cap."""
    reference = cache.reference(case)[0]
    entrants = _our_entries(case, reference, device, traced=bool(peers))
    for name in peers:
        if PEERS[name].algorithms(case):
            entrants.append(_peer_entry(name, case, sample, reference, cache, device, cap))
    for _ in range(rounds):
        due = [(runner, call) for runner, call in entrants if runner.name == "recon" or sum(runner.times) < cap / 2]
        for (runner, _), times in zip(due, _round(due), strict=True):
            runner.times += times
    own, hindsight, *others = (runner for runner, _ in entrants)
    own.hindsight = (hindsight.iterations, hindsight.seconds) if hindsight.arrived else None
    return [own, *others]


def _round(entrants: list[_Entrant]) -> list[list[float]]:
    found = []
    for _, call in entrants:
        time.sleep(0.02)  # for the last side's threads to stop spinning
        first = _timed(call)
        found.append([first, *(_timed(call) for _ in range(2 if first < _BRIEF else 0))])
    return found


def _timed(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def _our_entries(case: Case, reference: Array, device: str, traced: bool) -> list[_Entrant]:
    """The call as it stops by itself, and as stopped in hindsight."""
    call = ours.prepare(case, device)
    image, result = call()
    runner = Runner("recon", "denoise" if case.psf is None else "deblur", device, {}, 0, rms(image, reference), Trace())
    runner.iterations = int(np.max(result.iterations))

    def cut_short(count: int) -> Array:
        with warnings.catch_warnings(action="ignore"):
            return call(max_iter=count)[0]

    short, enough, error = 0, runner.iterations, runner.error
    while enough - short > 1:
        found = rms(cut_short(count := (short + enough) // 2), reference)
        short, enough, error = (short, count, found) if found <= ACCURACY else (count, enough, error)
    for count in sorted({int(n) for n in np.geomspace(1, max(runner.iterations, 1), 7)[:-1]}) if traced else ():
        began = time.perf_counter()  # each point is a whole call
        image = cut_short(count)
        times = [time.perf_counter() - began]
        if times[0] < _BRIEF:
            times += [_timed(functools.partial(cut_short, count)) for _ in range(4)]
        runner.trace.add(count, statistics.median(times), rms(image, reference))
    hindsight = replace(runner, iterations=enough, error=error, times=[])
    return [(runner, call), (hindsight, functools.partial(cut_short, enough))]


def _peer_entry(
    name: str, case: Case, sample: Case, reference: Array, cache: Cache, device: str, cap: float
) -> _Entrant:
    device = device if PEERS[name].cuda else "cpu"
    candidates = []
    for algorithm in PEERS[name].algorithms(case):
        found = tuned(name, algorithm, case, sample, cache)
        run = algorithm.build(case, found["steps"], device)
        run(2, None)  # to warm it up
        candidates.append((algorithm, found, run))
    if len(candidates) > 1:
        candidates.sort(key=lambda candidate: candidate[1]["iterations"] * _price(candidate[2]))
    algorithm, found, run = candidates[0]
    if algorithm.watchable:
        trace = follow(run, case, reference, _MOST, cap)
    else:
        trace = bisect(run, case, reference, found["iterations"], cap)
    runner = Runner(name, algorithm.name, device, found["steps"], trace.iterations[-1], trace.errors[-1], trace)
    if not np.isfinite(runner.error):
        raise RuntimeError(f"{PEERS[name].title} diverged with the steps {runner.steps}")
    if trace.seconds[-1] >= cap / 2:  # there is no time for a second run
        runner.times.append(trace.seconds[-1])
    return runner, functools.partial(run, runner.iterations, None)


def _price(run: Run) -> float:
    probe = functools.partial(run, _PROBE, None)
    first = _timed(probe)
    return first if first > 10 * _BRIEF else min(first, _timed(probe), _timed(probe))
