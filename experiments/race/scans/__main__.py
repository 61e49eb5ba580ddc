"""Race ``recon.restore`` against its peers on tomography and multi-coil MRI, to within RMS 1e-3, in float32 on the CPU.

Our time is the whole public call. A peer's is only its iterations, with the best steps that a search finds and stopped
at the first iterate that is accurate enough. The first run takes some minutes more, for the minimisers and the steps.
"""

import argparse
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import recon
from experiments.race.cache import Cache
from experiments.race.cases import ACCURACY, rms
from experiments.race.peers import PEERS
from experiments.race.scans import plain
from experiments.race.scans.cases import SCANS, Scan
from experiments.race.scans.peers import BUILDERS
from experiments.race.trace import follow

_MOST = 5000
#: A side's iterations, its RMS error, and the call that is timed.
Entry = tuple[int, float, Callable[[], Any]]


def ours(scan: Scan, cache: Cache) -> dict[str, Entry]:
    """The call as it stops by itself, and as stopped in hindsight."""
    reference = plain.minimiser(scan, cache)
    call = partial(recon.restore, scan.y, scan.operator, scan.shape, prior="tv", weight=scan.tv, tol=ACCURACY)
    call = partial(call, data_range=1.0)
    result = call()
    short, enough = 0, result.iterations
    while enough - short > 1:
        count = (short + enough) // 2
        short, enough = (short, count) if rms(call(max_iter=count).image, reference) <= ACCURACY else (count, enough)
    cut = partial(call, max_iter=enough)
    return {
        "recon": (result.iterations, rms(result.image, reference), call),
        "recon, in hindsight": (enough, rms(cut().image, reference), cut),
    }


def theirs(scan: Any, cache: Cache) -> dict[str, Entry]:
    entries: dict[str, Entry] = {}
    for name, build in BUILDERS.items():
        if PEERS[name].version() is None:
            print(f'{name} is not installed: run pip install -e ".[peers]"', file=sys.stderr)
        elif (run := build(scan, plain.tuned(scan, cache))) is not None:
            trace = follow(run, scan, plain.minimiser(scan, cache), _MOST)
            count = trace.iterations[-1]
            entries[PEERS[name].title] = count, trace.errors[-1], partial(run, count, None)
    return entries


def report(title: str, entries: dict[str, Entry], rounds: int, clock: Callable[[], float]) -> None:
    times: dict[str, list[float]] = {name: [] for name in entries}
    for _ in range(rounds):
        for name, (_, _, call) in entries.items():
            time.sleep(0.02)  # for the last side's threads to stop spinning
            began = clock()
            call()
            times[name].append(clock() - began)
    print(f"\n{title}\n\n| Side | Iterations | RMS error | ms | Over recon's |\n|---|---|---|---|---|")
    for name, (count, error, _) in entries.items():
        own, first = statistics.median(times[name]), statistics.median(times["recon"])
        print(f"| {name} | {count} | {error:.1e} | {1000 * own:.0f} | {own / first:.2f} |", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--race", choices=list(SCANS), help="only this one")
    parser.add_argument("--rounds", type=int, choices=range(1, 100), default=5, metavar="N", help="timed runs a side")
    parser.add_argument("--cpu-time", action="store_true", help="count the time of all threads, and not the wall's")
    parser.add_argument("--cache", type=Path, default=Path("outputs/race/cache"))
    arguments, missed = parser.parse_args(), False
    for name in [arguments.race] if arguments.race else SCANS:
        scan, cache = SCANS[name](), Cache(arguments.cache)
        entries = ours(scan, cache) | theirs(scan, cache)
        report(scan.title, entries, arguments.rounds, time.process_time if arguments.cpu_time else time.perf_counter)
        missed |= entries["recon"][1] > ACCURACY
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
