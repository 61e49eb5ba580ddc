"""``recon.solve``: check the options, pick the parts that suit them, and run the loop."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import torch

from recon.engine.executors import Executor, Serial, make_executor
from recon.engine.geometry.balance import Balance
from recon.engine.geometry.equilibrated import Equilibrated
from recon.engine.geometry.subspaces import Projector
from recon.engine.implicit.adjoint import attach
from recon.engine.iterations.ordered import Ordered
from recon.engine.iterations.reduced import Reduced
from recon.engine.iterations.unrolled import Unrolled
from recon.engine.primitives.batch import Batch
from recon.engine.primitives.block import make_blocks
from recon.engine.primitives.numbering import Numbering
from recon.engine.running.checkpoint import Checkpoint, check_writable, read, signature
from recon.engine.running.control import Control, Replay
from recon.engine.running.loop import Loop
from recon.engine.schedules import BlockKey, Record, Schedule, make_schedule, whole_number
from recon.engine.setup import starts
from recon.engine.setup.choice import GEOMETRIES, METHODS, Request, choose
from recon.engine.setup.pace import Pace
from recon.engine.setup.steps import NumberOrFunction, PerBlock, per_block
from recon.engine.solution import Progress, Solution
from recon.engine.stopping.gap import Gap
from recon.engine.stopping.monitor import Monitor
from recon.kernels.fallback import or_plain
from recon.kernels.sharing import sharing
from recon.operators.trust import check_linear
from recon.problem import Expression, Problem

_NO_LAGS = (
    "max_lag has no effect on the serial executor, where no result is late, but to choose a slower iteration: "
    "executor='delayed' simulates lags, and 'threads' has real ones"
)


@or_plain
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
    relaxation: NumberOrFunction | None = None,
    relative_error: float = 0.5,
    max_idle: int | None = None,
    max_lag: int | None = None,
    workers: int | None = None,
    seed: int = 0,
    fuse: bool = True,
    checkpoint: str | PathLike[str] | None = None,
    checkpoint_every: int = 100,
    resume: str | PathLike[str] | None = None,
    differentiable: bool | Literal["unrolled"] = False,
) -> Solution:
    """Find a primal-dual solution of ``problem``. No option has to be set.

    Args:
        problem: The terms to minimise the sum of.
        method: ``"fejer"`` (Algorithm 3.4), or ``"haugazeau"`` (3.11), which finds the solution nearest the start.
        schedule: ``"all"``, ``"cyclic"``, ``"random"``, ``"greedy"``, an object with ``select(state)``, or a record.
        executor: ``"serial"``, ``"threads"``, ``"streams"``, ``"dask"``, ``"delayed"`` or an ``Executor``; ``workers``
            sizes its pool.
        tol: The accepted RMS distance to the solution, as a share of ``scale``. By default 1e-6 in float64 and 1e-4
            in float32. Zero runs ``max_iter`` iterations.
        scale: The range of the data. By default, the range of the solution.
        measure: The expression whose error ``tol`` bounds, such as a crop. By default, all variables.
        start: A solution of a problem with the same shapes, to start from.
        callback: Gets a ``Progress`` after each iteration, and stops the run by returning True.
        geometry: ``"graph"``, ``"probed"``, ``"scalar"`` or ``"euclidean"``, which is the paper's. The scalar
            one equilibrates a badly scaled problem.
        subspace: ``"linear"`` for (3.48), ``"sum"`` for (3.55), or an orthogonal projector that maps
            ``(variables, duals)`` to the same.
        balance: Fixed metric weights ρ_k, for all terms or by block, in place of self-balancing ones.
        primal_step: γ. Like ``dual_step``, a number or a function of the iteration, or a mapping of those by block.
        dual_step: μ.
        relaxation: λ, a number or a function of the iteration.
        relative_error: The σ and ζ of Remark 3.3, for penalties with an inner solver.
        max_idle: M. Each block joins at least once in this many iterations.
        max_lag: D. With the default of 0, an iteration waits for the blocks that it started.
        seed: For ``schedule="random"`` and ``executor="delayed"``.
        fuse: Whether to use compiled kernels: numba's on the CPU, and Triton's on a GPU.
        checkpoint: A file that gets the state every ``checkpoint_every`` iterations, at the end, and on Ctrl-C.
        resume: A checkpoint of the same problem and options, to go on from.
        differentiable: Whether gradients flow from the solution to the data and to the parameters of operators and
            penalties. The backward pass is one more solve, with the same ``tol`` and ``max_iter``. With
            ``"unrolled"`` it goes back through the iterations instead, and also reaches the start, the steps, the
            relaxation and the balance.

    Returns:
        A ``Solution``. Check its ``converged``; ``solution[variable]`` is the answer. ``Problem`` has an example.

    References:
        Combettes and Eckstein, "Asynchronous block-iterative primal-dual decomposition methods for monotone
        inclusions". Numbers of algorithms, equations and remarks are theirs.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"solve needs a Problem, not {type(problem).__name__}")
    _require_known("method", method, METHODS)
    _require_known("geometry", geometry, GEOMETRIES)
    _require_known("differentiable", differentiable or False, (False, True, "unrolled"))
    if differentiable == "unrolled" and (checkpoint or resume):
        raise ValueError("a checkpoint cannot hold the graph that differentiable='unrolled' needs: leave out one")
    tracks = torch.is_grad_enabled()
    if differentiable and method == "haugazeau":
        raise ValueError("differentiable=True needs method='fejer': the nearest solution also depends on the start")
    with torch.no_grad(), sharing():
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
        scale, number = starts.scales(scale, batch), Numbering(problem, blocks).index
        plan, runner = make_schedule(schedule, seed), make_executor(executor, workers, seed)
        resumed = None if resume is None else read(Path(resume))["settings"]
        pace, families = Pace.of(plan, blocks, max_idle, max_lag), any(part.blocks for part in problem.blocks)
        pace = pace.shared(runner, resumed) if families else pace
        if pace.max_lag and type(runner) is Serial and not isinstance(plan, Record):
            warnings.warn(_NO_LAGS, stacklevel=3)
        steps = per_block(primal_step, "primal_step", blocks[:count], number)
        steps |= per_block(dual_step, "dual_step", blocks[count:], number)

        _check_operators(problem)
        request = Request(
            method=method,
            geometry=geometry,
            subspace=subspace,
            pace=pace,
            executor=runner,
            steps=steps,
            relaxation=relaxation,
            relative_error=relative_error,
            fuse=fuse,
            may_probe=balance is None if resumed is None else resumed.get("geometry") == "probed",
            may_equilibrate=balance is None if resumed is None else "equilibrated" in resumed,
            unrolls=differentiable == "unrolled",
        )
        iterate = choose(problem, blocks, batch, request)

        space, stride = iterate.geometry, pace.stride(iterate.geometry.blocks)
        numbering = Numbering(problem, blocks + [added for added in space.blocks if added.index >= len(blocks)])
        number = numbering.index
        if space.name == "euclidean" and balance is not None:
            raise ValueError("balance sets a metric, so it needs geometry='scalar', 'probed' or 'graph'")
        weights = per_block(1.0 if space.name == "euclidean" else balance, "balance", space.balanced(blocks), number)
        gap, fixed = Gap(blocks, batch), {block: weight(0) for block, weight in weights.items()}
        if isinstance(iterate, Unrolled):
            fixed = iterate.prepare(weights, tracks)
        balancer = Balance(space, fixed, method == "fejer", stride, gap.certifies)
        monitor = Monitor(iterate, gap, tol, scale, measure, stride)
        control = (Replay if isinstance(plan, Record) else Control)(plan, iterate, numbering, pace)  # type: ignore[arg-type]
        loop = Loop(iterate, control, balancer, monitor)
        starts.begin(iterate, balancer, scale, start)
        monitor.estimator.age = 0 if start is None else start._age

        save = None
        if checkpoint is not None or resume is not None:
            settings: dict[str, Any] = {
                "method": method,
                "geometry": space.name,
                "iteration": iterate.name,
                "precision": str(batch.like.dtype),
                "shapes": [list(shape) for shape in space.shapes],
                "penalties": [type(block.penalty).__name__ for block in blocks],
            }
            if isinstance(space, Equilibrated):
                settings["equilibrated"] = True
            if pace.is_shared:
                settings["shared"] = True
            if families:
                settings["blocks"] = [list(part.blocks) for part in problem.blocks]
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
        reduced = isinstance(iterate, Reduced | Ordered)
        # Iterations that did the same share one dictionary, of which copies would be too large for a family.
        steps_taken = control.steps if families else [dict(step) for step in control.steps]
        solution = Solution(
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
            history=loop.history(),
            record=Record(
                steps_taken, space.name, pace.max_idle, pace.max_lag, stride, reduced, control.shares(runner)
            ),
            _points=iterate.points,
            _gap=gap.value,
            _weights={space.owner(term): row.tolist() for term, row in zip(space.terms, balancer.weights, strict=True)},
            _age=monitor.estimator.age + loop.n if start is None else max(monitor.estimator.age, loop.n),
        )
    if isinstance(iterate, Unrolled):
        solution.primal, solution._found = iterate.answer()
    elif differentiable and tracks:
        attach(solution, partial(solve, tol=tol, max_iter=max_iter, fuse=fuse))
    return solution


def _check_operators(problem: Problem) -> None:
    for term in problem.terms:
        for variable, operator in term.operators.items():
            check_linear(operator, operator, tuple(variable.start.shape), variable.start)


def _require_known(what: str, value: Any, known: Collection[Any]) -> None:
    if value not in tuple(known):
        raise ValueError(f"unknown {what} {value!r}: choose from {', '.join(map(str, known))}")
