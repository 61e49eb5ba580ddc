"""The asynchronous block-iterative primal-dual method of Combettes and Eckstein. It knows nothing of images."""

from recon.engine.executors import Executor
from recon.engine.primitives.block import ResolventError
from recon.engine.schedules import Cyclic, Greedy, Periodic, Random, Record, ScheduleState
from recon.engine.solution import Progress, Solution
from recon.engine.solve import solve

__all__ = [
    "Cyclic",
    "Executor",
    "Greedy",
    "Periodic",
    "Progress",
    "Random",
    "Record",
    "ResolventError",
    "ScheduleState",
    "Solution",
    "solve",
]
