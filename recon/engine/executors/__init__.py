"""Where resolvents run."""

from recon.engine.executors.base import Executor
from recon.engine.executors.serial import Serial
from recon.engine.executors.threads import Threads

__all__ = ["Executor", "Serial", "Threads", "make_executor"]


def make_executor(executor: str | Executor, workers: int | None) -> Executor:
    if isinstance(executor, Executor):
        return executor
    if executor == "serial":
        return Serial()
    if executor == "threads":
        return Threads(workers)
    raise ValueError(f"unknown executor {executor!r}: choose from serial, threads, streams, or pass an Executor")
