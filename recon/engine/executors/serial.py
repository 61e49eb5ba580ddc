"""Run each job at once, on the caller's thread."""

from collections.abc import Callable
from typing import Any

from recon.engine.executors.base import Executor


class Serial(Executor):
    """Run each job at once, on the caller's thread."""

    shares_memory = True

    def submit(self, job: Callable[[], Any], block: int) -> Any:
        return [job()]

    def ready(self, ticket: Any) -> bool:
        return True

    def result(self, ticket: Any) -> Any:
        return ticket[0]
