"""Load the solver for a command, quickly, and explain the one slow start."""

import contextlib
import gc
import sys
from functools import cache
from typing import Any


@cache
def load_solver() -> None:
    """Import torch and numba with the collector off. It would walk their growing heap for most of a second."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        import recon.tasks.steps.call

        with contextlib.suppress(Exception):  # if numba is broken, the first solve says so and does without it
            import recon.engine.iterations.fusion  # noqa: F401

            if sys.stderr is not None and sys.stderr.isatty():
                _announce_compilation()
    finally:
        gc.freeze()
        if enabled:
            gc.enable()


def _announce_compilation() -> None:
    from numba.core import event

    class Notice(event.Listener):
        given = False

        def on_start(self, event: Any) -> None:
            if not self.given:
                self.given = True
                print("recon: compiling kernels for this machine, once; it takes some seconds", file=sys.stderr)

        def on_end(self, event: Any) -> None:
            pass

    event.register("numba:compile", Notice())
