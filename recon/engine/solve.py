"""``recon.solve``: check the options, pick the parts that suit them, and run the loop."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from recon.engine import starts
from recon.engine.balance import Balance
from recon.engine.batch import Batch
from recon.engine.blocks import Block, make_blocks
from recon.engine.checkpoint import Checkpoint, check_writable, signature
from recon.engine.control import Control, Replay
from recon.engine.executors import Executor, make_executor
from recon.engine.gap import Gap
from recon.engine.geometry.base import Geometry
from recon.engine.geometry.graph import Graph
from recon.engine.geometry.scalar import Scalar
from recon.engine.geometry.subspaces import Projector
from recon.engine.inexact import is_inexact
from recon.engine.iterate import General, Iterate
from recon.engine.loop import Loop
from recon.engine.monitor import Monitor
from recon.engine.reduced import Reduced
from recon.engine.schedules import All, BlockKey, Record, Schedule, make_schedule, whole_number
from recon.engine.solution import Progress, Solution
from recon.engine.steps import PerBlock, Sequence, per_block, relaxations
from recon.problem import Expression, Problem

_METHODS = ("fejer", "haugazeau")
_GEOMETRIES = ("auto", "graph", "scalar", "euclidean")


@torch.no_grad()
def solve(
    problem: Problem,
    *,
    method: str = "fejer",
    schedule: str | Schedule | Record = "all",
    executor: str | Executor = "serial",
    tol: float | None = None,
    max_iter: int | None = 10_000,
    scale: Any = None,
    measure: Expression | None = None,
    start: Solution | None = None,
    callback: Callable[[Progress], Any] | None = None,
    geometry: str = "auto",
    subspace: str | Projector | None = None,
    balance: float | Mapping[BlockKey, float] | None = None,
    primal_step: PerBlock | None = None,
    dual_step: PerBlock | None = None,
    relaxation: Sequence | None = None,
    relative_error: float = 0.5,
    max_idle: int | None = None,
    max_lag: int | None = None,
    workers: int | None = None,
    seed: int = 0,
    fuse: bool = True,
    checkpoint: str | PathLike[str] | None = None,
    checkpoint_every: int = 100,
    resume: str | PathLike[str] | None = None,
) -> Solution:
    """Find a primal-dual solution of ``problem``. No option has to be set.

    Args:
        method: ``"fejer"`` (Algorithm 3.4), or ``"haugazeau"`` (3.11), which finds the solution nearest the start.
        schedule: ``"all"``, ``"cyclic"``, ``"random"``, ``"greedy"``, an object with ``select(state)``, or a record.
        executor: ``"serial"``, ``"threads"``, ``"streams"`` or an ``Executor``; ``workers`` sizes its pool.
        tol: The accepted RMS distance to the solution, as a share of ``scale``. By default 1e-6 in float64 and 1e-4
            in float32. Zero runs ``max_iter`` iterations.
        scale: The range of the data. By default, the range of the solution.
        measure: The expression whose error ``tol`` bounds, such as a crop. By default, all variables.
        start: A solution of a problem with the same shapes, to start from.
        callback: Gets a ``Progress`` after each iteration, and stops the run by returning True.
        geometry: ``"graph"``, ``"scalar"`` or ``"euclidean"``, which is the paper's.
        subspace: ``"linear"`` for (3.48), ``"sum"`` for (3.55), or an orthogonal projector that maps
            ``(variables, duals)`` to the same.
        balance: Fixed metric weights ρ_k, for all terms or by block, in place of self-balancing ones.
        primal_step: γ. Like ``dual_step``, a number or a function of the iteration, or a mapping of those by block.
        dual_step: μ.
        relaxation: λ, a number or a function of the iteration.
        relative_error: The σ and ζ of Remark 3.3, for penalties with an inner solver.
        max_idle: M. Each block joins at least once in this many iterations.
        max_lag: D. With the default of 0, an iteration waits for the blocks that it started.
        seed: For ``schedule="random"``.
        fuse: Whether CPU tensors take compiled kernels.
        checkpoint: A file that gets the state every ``checkpoint_every`` iterations, at the end, and on Ctrl-C.
        resume: A checkpoint of the same problem and options, to go on from.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"solve needs a Problem, not {type(problem).__name__}")
    _choice("method", method, _METHODS)
    _choice("geometry", geometry, _GEOMETRIES)
    batch, blocks, count = Batch(problem), make_blocks(problem), len(problem.variables)
    tol = (1e-6 if batch.like.dtype == torch.float64 else 1e-4) if tol is None else tol
    if not 0 <= tol < math.inf:
        raise ValueError(f"tol must be a finite number, zero or more, not {tol}")
    if not 0 < relative_error < 1:
        raise ValueError(f"relative_error must lie in (0, 1), not {relative_error}")
    if measure is not None and not set(measure.operators) <= set(problem.variables):
        raise ValueError("measure uses a variable that is not in the problem")
    max_iter = whole_number(10_000 if max_iter is None else max_iter, "max_iter", 1)
    checkpoint_every = whole_number(checkpoint_every, "checkpoint_every", 1)
    scale, number = starts.scales(scale, batch), partial(_number, problem)
    plan, runner = make_schedule(schedule, seed), make_executor(executor, workers)
    max_idle, max_lag = _bounds(plan, len(blocks), max_idle, max_lag)
    steps = per_block(primal_step, "primal_step", blocks[:count], number)
    steps |= per_block(dual_step, "dual_step", blocks[count:], number)

    if geometry == "auto" and isinstance(plan, Record):
        geometry = plan.geometry
    together = max_lag == 0 and (type(plan) is All or max_idle == 1)
    space = _geometry(problem, blocks, batch, geometry, method, subspace, plain=together and not steps)
    relax = relaxations(_default_relaxation(space, method, together) if relaxation is None else relaxation, method)
    exact = batch.batched or not any(is_inexact(block.penalty) for block in blocks)
    reducible = together and exact and method == "fejer" and not steps and runner.shares_memory
    iterate: Iterate
    if isinstance(space, Graph) and (not space.terms or (reducible and getattr(plan, "reduced", True))):
        iterate = Reduced(problem, space, relax, fuse and batch.like.device.type == "cpu")
    else:
        iterate = General(problem, space, method, relax, steps, relative_error)

    # Checks must be far enough apart for every block to have had its say.
    stride = 1 if together else min(max_idle, getattr(plan, "max_idle", None) or len(iterate.live)) + max_lag
    stride = getattr(plan, "stride", None) or stride
    if space.name == "euclidean" and balance is not None:
        raise ValueError("balance sets a metric, so it needs geometry='scalar' or 'graph'")
    weights = per_block(1.0 if space.name == "euclidean" else balance, "balance", space.balanced(blocks), number)
    gap, fixed = Gap(blocks, batch), {block: weight(0) for block, weight in weights.items()}
    balancer = Balance(space, fixed, method == "fejer", stride, gap.certifies)
    monitor = Monitor(iterate, gap, tol, scale, measure, stride)
    control = (Replay if isinstance(plan, Record) else Control)(plan, iterate, number, max_idle, max_lag)  # type: ignore[arg-type]
    loop = Loop(iterate, control, balancer, monitor)
    starts.begin(iterate, balancer, scale, start)
    monitor.age = 0 if start is None else start._age

    save = None
    if checkpoint is not None or resume is not None:
        settings = {
            "method": method,
            "geometry": space.name,
            "iteration": type(iterate).__name__.lower(),
            "precision": str(batch.like.dtype),
            "shapes": [list(shape) for shape in space.shapes],
            "penalties": [type(block.penalty).__name__ for block in blocks],
        }
        store = Checkpoint(settings, signature(problem, blocks), batch.like)
        parts = {"loop": loop, "iterate": iterate, "control": control, "balance": balancer, "monitor": monitor}
        if resume is not None:
            if isinstance(plan, Record):
                raise ValueError("a record replays from its first iteration, so it cannot be resumed")
            store.load(Path(resume), parts)
            iterate.reweigh(balancer.weights)
            monitor.reopen()
        if checkpoint is not None:
            check_writable(Path(checkpoint))
            save = partial(store.save, Path(checkpoint), parts)

    status = loop.run(runner, max_iter, callback, save, checkpoint_every)
    reduced = isinstance(iterate, Reduced)
    return Solution(
        problem,
        monitor.result(),
        status,
        loop.n,
        error=float(monitor.error.max()),
        certified=bool(monitor.certified.all()),
        primal_residual=float(monitor.primal_residual.max()),
        dual_residual=float(monitor.dual_residual.max()),
        geometry=space.name,
        fused=iterate.fused,
        history=[Progress(*row) for row in loop.rows],
        record=Record([dict(step) for step in control.steps], space.name, max_idle, max_lag, stride, reduced),
        _points=iterate.points,
        _gap=gap.value,
        _weights={term.index: row.tolist() for term, row in zip(space.terms, balancer.weights, strict=True)},
        _age=monitor.age + loop.n if start is None else max(monitor.age, loop.n),
    )


def _choice(what: str, value: Any, known: tuple[str, ...]) -> None:
    if value not in known:
        raise ValueError(f"unknown {what} {value!r}: choose from {', '.join(known)}")


def _number(problem: Problem, key: BlockKey) -> int:
    blocks = problem.blocks
    if isinstance(key, Expression) or not hasattr(key, "__index__"):
        if key not in blocks:
            raise ValueError(f"{key!r} is not a variable or a term of this problem")
        return blocks.index(key)
    if not 0 <= (index := key.__index__()) < len(blocks):
        raise ValueError(f"there is no block {index}: this problem's blocks are numbered 0 to {len(blocks) - 1}")
    return index


def _bounds(plan: Schedule | Record, blocks: int, max_idle: int | None, max_lag: int | None) -> tuple[int, int]:
    """M and D. A default leaves room for what the schedule means to do."""
    if max_lag is None and isinstance(plan, Record):
        lags = (lag for step in plan.steps for lag in step.values())
        max_lag = max([0, *lags]) if plan.max_lag is None else plan.max_lag
    max_lag = whole_number(max_lag or 0, "max_lag", 0)
    if max_idle is None and isinstance(plan, Record):
        max_idle = plan.max_idle or max(1, len(plan.steps))
    if max_idle is None:
        max_idle = (1 if type(plan) is All else getattr(plan, "max_idle", None) or 4 * blocks) + max_lag
    max_idle = whole_number(max_idle, "max_idle", 1)
    return min(max_idle, 1 + max_lag) if type(plan) is All else max_idle, max_lag


def _geometry(
    problem: Problem,
    blocks: list[Block],
    batch: Batch,
    name: str,
    method: str,
    subspace: str | Projector | None,
    plain: bool,
) -> Geometry:
    if callable(subspace) and name not in ("auto", "euclidean"):
        raise ValueError("a subspace projector is orthogonal in the Euclidean metric, so it needs geometry='euclidean'")
    if name == "graph" and subspace not in (None, "linear"):
        raise ValueError("the graph geometry has its own subspace, (3.48)")
    if name == "auto" and (method == "haugazeau" or callable(subspace)):
        name = "euclidean"  # the metric defines "nearest" and "orthogonal"
    # The graph geometry applies every operator in every iteration, which would undo the point of a block schedule.
    if name == "graph" or (name == "auto" and plain and subspace is None):
        graph = Graph.of(problem, blocks, batch)
        if graph is not None:
            return graph
        if name == "graph":
            raise ValueError("no fast transform diagonalises this problem's operators: use geometry='auto' or 'scalar'")
    return Scalar(problem, blocks, batch, name == "euclidean", subspace)


def _default_relaxation(space: Geometry, method: str, together: bool) -> float:
    return space.relaxation if method == "fejer" and together else 1.0
