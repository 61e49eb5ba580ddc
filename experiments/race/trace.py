"""Follow a peer's run to the finish line."""

import contextlib
import math
import time
from dataclasses import dataclass, field
from typing import Any

from experiments.race.cases import ACCURACY, Array, Case, rms
from experiments.race.entry import Run


@dataclass
class Trace:
    """Errors along a run. The clock stands still while an error is measured."""

    iterations: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)

    def add(self, iterations: int, seconds: float, error: float) -> None:
        self.iterations.append(iterations)
        self.seconds.append(seconds)
        self.errors.append(error)

    @property
    def arrived(self) -> bool:
        return self.errors[-1] <= ACCURACY


class _Finished(Exception):
    pass


def error(case: Case, x: Any, reference: Array) -> float:
    if x.dtype != case.y.dtype:
        raise TypeError(f"a peer computed in {x.dtype}, but the race is in {case.y.dtype}")
    return rms(x.reshape(case.shape)[case.frame], reference)


def follow(run: Run, case: Case, reference: Array, most: int, cap: float = math.inf) -> Trace:
    """Run until the first iterate that is accurate enough, for at most ``most`` iterations and ``cap`` seconds."""
    trace, origin = Trace(), time.perf_counter()

    def watch(x: Any) -> None:
        nonlocal origin
        seconds = time.perf_counter() - origin
        trace.add(len(trace.errors) + 1, seconds, error(case, x, reference))
        if trace.arrived or seconds > cap or not math.isfinite(trace.errors[-1]):
            raise _Finished
        origin = time.perf_counter() - seconds

    with contextlib.suppress(_Finished):
        run(most, watch)
    return trace


def bisect(run: Run, case: Case, reference: Array, guess: int, cap: float = math.inf) -> Trace:
    """The same for a solver with no callback and an error that only falls, from separate runs."""
    points: dict[int, tuple[float, float]] = {}

    def arrives(count: int) -> bool:
        began = time.perf_counter()
        x = run(count, None)
        points[count] = time.perf_counter() - began, error(case, x, reference)
        return points[count][1] <= ACCURACY

    short, enough, count = 0, math.inf, min(4, guess)
    while enough - short > 1:
        if arrives(count):
            enough = count
        elif points[count][0] > cap:
            short, enough = count, count
        else:
            short = count
        # Aim as if the error fell as 1/n, but not far past the cap.
        aim = guess if len(points) == 1 else count * points[count][1] / ACCURACY
        affordable = 1.2 * cap * count / points[count][0]
        count = max(short + 1, math.ceil(min(aim, affordable, enough - 1)))
    if points[int(enough)][0] < cap / 10 < math.inf:  # a timed run, and a short one: fill in its curve
        for count in {int(enough) // part for part in (2, 4, 8, 16, 32)} - {0, *points}:
            arrives(count)
    trace = Trace()
    for count in sorted(points):
        if count <= enough:
            trace.add(count, *points[count])
    return trace
