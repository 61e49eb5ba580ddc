"""Start and join blocks so that Assumption 3.1 holds: all blocks first, each within M iterations, no lag over D."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from recon.engine.executors import Executor
from recon.engine.iterations.base import Iterate
from recon.engine.schedules import All, BlockKey, Record, Schedule, ScheduleState


class Control:
    """Follows a schedule. A block has at most one job under way, so memory does not depend on the lag bound."""

    def __init__(
        self, schedule: Schedule, iterate: Iterate, number: Callable[[BlockKey], int], max_idle: int, max_lag: int
    ) -> None:
        self.schedule, self.iterate, self.number = schedule, iterate, number
        self.max_idle, self.max_lag = max_idle, max_lag
        self.variables = tuple(block for block in iterate.live if block < len(iterate.problem.variables))
        self.terms = tuple(block for block in iterate.live if block not in self.variables)
        self.joined = dict.fromkeys(iterate.live, -max_idle)  # so that every block is due in iteration 0
        self.steps: list[dict[int, int]] = []
        self._running: dict[int, tuple[int, Any]] = {}  # block: (the iteration it started in, its ticket)

    def advance(self, n: int, executor: Executor) -> None:
        """Give the iterate its new graph points for iteration ``n``."""
        due = [block for block, last in self.joined.items() if n - last >= self.max_idle]
        chosen = [*due, *(self._select(n) if n else ())]
        if not chosen and not self._running:
            chosen = sorted(self.joined, key=self.joined.__getitem__)[:1]
        for block in chosen:
            if block not in self._running:
                self._running[block] = n, executor.submit(self.iterate.job(block, n), block)

        late = {*due, *(block for block, (start, _) in self._running.items() if n - start >= self.max_lag)}
        results = {block: executor.result(self._running[block][1]) for block in sorted(late)}
        waiting = {block: ticket for block, (_, ticket) in self._running.items() if block not in late}
        if waiting and not late and not any(executor.ready(ticket) for ticket in waiting.values()):
            first = executor.wait(list(waiting.values()))
            block = next(block for block, ticket in waiting.items() if ticket is first)
            results[block] = executor.result(waiting.pop(block))
        results |= {block: executor.result(ticket) for block, ticket in waiting.items() if executor.ready(ticket)}
        self._join(n, {block: (self._running.pop(block)[0], result) for block, result in results.items()})

    def _select(self, n: int) -> list[int]:
        if type(self.schedule) is All:
            return list(self.iterate.live)
        state = ScheduleState(n, self.variables, self.terms, frozenset(self._running), self.iterate.scores, self.number)
        return [block for block in map(self.number, self.schedule.select(state)) if block in self.joined]

    def _join(self, n: int, results: dict[int, tuple[int, Any]]) -> None:
        step = {}
        for block, (start, result) in sorted(results.items()):
            self.iterate.accept(block, result)
            self.joined[block], step[block] = n, n - start
        self.steps.append(self.steps[-1] if self.steps and self.steps[-1] == step else step)


class Replay(Control):
    """Follows a record. Past its end, every block is active without lag."""

    def __init__(
        self, record: Record, iterate: Iterate, number: Callable[[BlockKey], int], max_idle: int, max_lag: int
    ) -> None:
        super().__init__(All(), iterate, number, max_idle, max_lag)
        self._length = len(record.steps)
        self._starts: dict[int, list[tuple[int, int]]] = defaultdict(list)  # start: [(block, the iteration it joins)]
        self._tickets: dict[int, dict[int, tuple[int, Any]]] = defaultdict(dict)
        joined = dict(self.joined)
        for n, step in enumerate(record.steps):
            for key, lag in step.items():
                if not 0 <= lag <= min(n, max_lag):
                    raise ValueError(f"iteration {n} of the record has a lag of {lag}, outside 0 to {min(n, max_lag)}")
                if (block := number(key)) in joined:
                    self._starts[n - lag].append((block, n))
                    joined[block] = n
            for block, last in joined.items():
                if n - last >= max_idle:
                    rule = f"each block must join within {max_idle} iterations" if n else "all blocks come first"
                    raise ValueError(f"iteration {n} of the record leaves out block {block}, but {rule}")

    def advance(self, n: int, executor: Executor) -> None:
        starts = self._starts.pop(n, []) if n < self._length else [(block, n) for block in self.iterate.live]
        for block, join in starts:
            self._tickets[join][block] = n, executor.submit(self.iterate.job(block, n), block)
        tickets = self._tickets.pop(n, {})
        self._join(n, {block: (start, executor.result(ticket)) for block, (start, ticket) in tickets.items()})
