"""Search for the steps with which a peer needs the fewest iterations. No clock is involved, so the search repeats."""

import math
from collections.abc import Sequence
from typing import Any

from experiments.race.cache import Cache
from experiments.race.cases import ACCURACY, Case
from experiments.race.entry import Algorithm, Steps
from experiments.race.trace import Trace, bisect, follow

_MOST = 3000  # iterations in a trial
_AFFORDABLE = 300 * 512**2  # pixels times iterations in a trial at full size


def tuned(peer: str, algorithm: Algorithm, case: Case, sample: Case, cache: Cache) -> dict[str, Any]:
    """The best ``steps`` on the small sample, refined on the case itself where a trial is short; and ``iterations``."""

    def stage(problem: Case, steps: Steps, factors: Sequence[float]) -> dict[str, Any]:
        name = f"steps-{peer}-{algorithm.name}-{problem.digest()}"
        return cache.record(name, lambda: search(algorithm, problem, cache.reference(problem)[0], steps, factors))

    found = stage(sample, algorithm.guess, (2, 2**0.5))
    if algorithm.guess and found["iterations"] * case.y.size <= _AFFORDABLE:
        found = stage(case, found["steps"], (2**0.5,))
    return found


def search(algorithm: Algorithm, case: Case, reference: Any, steps: Steps, factors: Sequence[float]) -> dict[str, Any]:
    """Multiply or divide one step at a time by each factor in turn, for as long as that helps."""
    if not algorithm.watchable:
        trace = bisect(algorithm.build(case, steps, "cpu"), case, reference, 64)
        return {"steps": steps, "iterations": trace.iterations[-1], "trials": 1}
    scores: dict[tuple[str, ...], float] = {}
    best = math.inf

    def score(trial: Steps) -> float:
        key = tuple(f"{value:.4g}" for value in trial.values())
        if key not in scores:
            run = algorithm.build(case, trial, "cpu")
            scores[key] = _score(follow(run, case, reference, math.ceil(min(best, _MOST))))
        return scores[key]

    best = score(steps)
    for factor in factors:
        settled = False
        while not settled:
            settled = True
            for name in steps:
                for move in (factor, 1 / factor):
                    while (found := score(trial := {**steps, name: steps[name] * move})) < 0.99 * best:
                        steps, best, settled = trial, found, False
    return {"steps": steps, "iterations": math.ceil(best), "trials": len(scores)}


def _score(trace: Trace) -> float:
    """The iterations needed, as a fraction so that small gains count; for a run cut short, more than it was given."""
    count, last = trace.iterations[-1], trace.errors[-1]
    if not trace.arrived:
        return count * last / ACCURACY if math.isfinite(last) else math.inf
    return count - (ACCURACY - last) / (trace.errors[-2] - last) if count > 1 else 1.0
