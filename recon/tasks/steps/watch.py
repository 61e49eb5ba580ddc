"""The engine's callback for one stage of a task."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from recon.engine import Progress
from recon.engine.running.loop import says_stop
from recon.priors.context import Enough
from recon.tasks.steps.progress import Bar
from recon.tasks.stored.checkpoints import Solved


class Watch:
    """It counts on from the ``pilot``, moves the bar, calls ``callback``, and ends a stage that is good enough."""

    def __init__(
        self,
        pilot: Solved | None,
        callback: Callable[[Progress], Any] | None,
        bar: Bar,
        tol: float,
        final: bool,
        enough: Enough,
    ) -> None:
        self._callback, self._bar, self._tol, self._final, self._enough = callback, bar, tol, final, enough
        self._before = pilot.history if pilot else []
        #: The iterations of the stages before this one.
        self.done = pilot.iterations if pilot and pilot.history else 0
        self.is_needed = callback is not None or not final or bool(enough) or bar.shown
        self._sufficed = False

    def __call__(self, row: Progress) -> bool:
        enough = self._enough
        if self._bar.shown:
            self._bar.update(
                self.done + row.iteration, row.error, self._tol, row.iteration / enough[0] if enough else 0
            )
        if self._callback is not None and says_stop(self._callback(self._counted_on(row))):
            return True
        # A pilot claims no accuracy, so it need not wait until the engine is sure of its estimate.
        self._sufficed = not self._final and row.error <= self._tol
        # The error that suffices grows, or a solve that drifts steadily under a clipped sky would never end.
        if enough is not None and row.iteration >= enough[0]:
            self._sufficed |= self._tol < row.error <= enough[1] * row.iteration / enough[0]
        return self._sufficed

    def status(self, engines: str) -> str:
        if self._sufficed and engines in ("stopped", "max_iter"):
            return "max_iter" if self._final else "converged"
        return engines

    def history(self, own: list[Progress]) -> list[Progress]:
        return [*self._before, *map(self._counted_on, own)]

    def _counted_on(self, row: Progress) -> Progress:
        if not self.done:
            return row
        last = self._before[-1]
        seconds, epochs = row.seconds + last.seconds, row.epochs + last.epochs + self.done - last.iteration
        return replace(row, iteration=row.iteration + self.done, seconds=seconds, epochs=epochs)
