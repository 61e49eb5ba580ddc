"""Which blocks an iteration starts. Whatever a schedule says, ``control`` keeps Assumption 3.1."""

from __future__ import annotations

import operator
import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from recon.problem import Term, Variable

BlockKey = int | Variable | Term


@dataclass(frozen=True)
class ScheduleState:
    """What a schedule may look at. Blocks are numbered as in ``Problem.blocks``."""

    iteration: int
    #: The blocks that have a resolvent to evaluate. The graph geometry absorbs the others.
    variables: tuple[int, ...]
    terms: tuple[int, ...]
    #: The blocks still at work, which cannot be started again yet.
    running: frozenset[int]
    #: φ_i of (3.12) and ψ_k of (3.25) for each block. It applies every operator, and waits for the device.
    scores: Callable[[], dict[int, float]]
    #: The number of a ``Variable`` or ``Term``.
    number: Callable[[BlockKey], int]


class Schedule(Protocol):
    def select(self, state: ScheduleState, /) -> Iterable[BlockKey]:
        """The blocks to start: numbers, or the ``Variable`` and ``Term`` objects themselves."""


def whole_number(value: Any, what: str, least: int) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{what} must be a whole number, not {value!r}") from None
    if number < least:
        raise ValueError(f"{what} must be at least {least}, not {number}")
    return number


class All:
    """Every block, in every iteration."""

    def select(self, state: ScheduleState) -> Iterable[int]:
        return state.variables + state.terms


class _Some:
    """``variables`` of the variables and ``terms`` of the terms in each iteration."""

    def __init__(self, variables: int = 1, terms: int = 1) -> None:
        self.variables = whole_number(variables, "the number of variables an iteration takes", 1)
        self.terms = whole_number(terms, "the number of terms an iteration takes", 1)

    def _groups(self, state: ScheduleState) -> list[tuple[tuple[int, ...], int]]:
        groups = ((state.variables, self.variables), (state.terms, self.terms))
        return [(blocks, min(count, len(blocks))) for blocks, count in groups]


class Cyclic(_Some):
    """The next few variables and the next few terms, in turn."""

    def select(self, state: ScheduleState) -> Iterable[int]:
        turn = state.iteration - 1
        return [blocks[(turn * count + j) % len(blocks)] for blocks, count in self._groups(state) for j in range(count)]


class Random(_Some):
    """A few variables and a few terms at random. The draw depends on the seed and the iteration alone."""

    def __init__(self, variables: int = 1, terms: int = 1, seed: int = 0) -> None:
        super().__init__(variables, terms)
        self.seed = whole_number(seed, "the seed", 0)

    def select(self, state: ScheduleState) -> Iterable[int]:
        draw = random.Random(self.seed << 64 | state.iteration)
        return [block for blocks, count in self._groups(state) for block in draw.sample(blocks, count)]


class Greedy(_Some):
    """The variables and terms whose old graph points separate worst: the most negative φ_i and ψ_k."""

    def select(self, state: ScheduleState) -> Iterable[int]:
        scores = state.scores()
        return [
            block
            for blocks, count in self._groups(state)
            for block in sorted(set(blocks) - state.running, key=lambda block: (scores[block], block))[:count]
        ]


class Periodic:
    """Each block once in its own period: a mapping from blocks, or a list over ``Problem.blocks``. The default is 1."""

    def __init__(self, periods: Mapping[BlockKey, int] | Sequence[int]) -> None:
        pairs = periods.items() if isinstance(periods, Mapping) else enumerate(periods)
        self.periods = {block: whole_number(period, "a period", 1) for block, period in pairs}
        self.max_idle = max(self.periods.values(), default=1)

    def select(self, state: ScheduleState) -> Iterable[int]:
        periods = {state.number(block): period for block, period in self.periods.items()}
        return [block for block in state.variables + state.terms if state.iteration % periods.get(block, 1) == 0]


@dataclass
class Record:
    """For each iteration, the blocks that joined it, each with its lag: n − c_i(n) or n − d_k(n).

    As a ``schedule`` it replays those activations, on any executor. The other fields are the settings of the run that
    made it; a record written by hand needs none.
    """

    steps: list[dict[int, int]]
    geometry: str = "auto"
    max_idle: int | None = None
    max_lag: int | None = None
    #: The least number of iterations between two stopping checks.
    stride: int | None = None
    #: Whether the reduced iteration may stand in for the general one.
    reduced: bool = True


def make_schedule(schedule: str | Schedule | Record, seed: int) -> Schedule | Record:
    named: dict[str, Schedule] = {"all": All(), "cyclic": Cyclic(), "random": Random(seed=seed), "greedy": Greedy()}
    if isinstance(schedule, str):
        if schedule not in named:
            raise ValueError(f"unknown schedule {schedule!r}: choose from {', '.join(named)}, or pass an object")
        return named[schedule]
    if not isinstance(schedule, Record) and not callable(getattr(schedule, "select", None)):
        raise TypeError(f"a schedule needs a method select(state), which {type(schedule).__name__} lacks")
    return schedule
