"""Put a solution into autograd's graph.

With a variable's penalty counted as a term on the identity, a solution (x, v*) satisfies

    Σ_k L_k* v_k* = z*,    e_k = J_k(e_k + μ_k v_k*),    where e_k = L_k x − r_k.

Let a loss have the gradients g by x and h_k by v_k*, and let B_k′ be the linear operator whose resolvent is the
transposed Jacobian of J_k. The adjoint of those equations is a problem of the same form,

    Σ_k L_k* w_k = −g,    w_k ∈ B_k′(L_k p + h_k),

which the engine solves. With the solution held still, the loss then has the gradients p by Σ_k L_k* v_k* − z*, w_k by
e_k, and −(L_k p + h_k + μ_k w_k)/μ_k by the value of J_k. Autograd takes them from there to the parameters.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from recon.engine.implicit.linearised import Linearised, NotDifferentiable, tracked_images
from recon.engine.primitives.batch import Batch
from recon.engine.primitives.block import Block, GraphPoint, make_blocks
from recon.engine.solution import Solution
from recon.problem import Expression, Problem, Term, Variable

#: Takes the graph points of the adjoint problem, by block, and its variables p.
_Rule = Callable[[dict[int, GraphPoint], list[Tensor]], Tensor]


def attach(solution: Solution, solve: Callable[[Problem], Solution]) -> None:
    """Make the values of ``solution`` depend on all that requires gradients. ``solve`` takes the adjoint problem."""
    with torch.no_grad():
        adjoint = _Adjoint(solution, solve)
    tracked = adjoint.track()
    if not tracked:
        return
    with torch.no_grad():
        for part in adjoint.linearised.values():
            part.transposed()  # so that what cannot be differentiated is refused now, and not in the backward pass
    count, found = len(solution.primal), solution._found
    values = _Implicit.apply(adjoint, *tracked)
    solution.primal = list(values[:count])
    solution._found = [
        *found[:count],
        *(p._replace(dual=v) for p, v in zip(found[count:], values[count:], strict=True)),
    ]


class _Adjoint:
    def __init__(self, solution: Solution, solve: Callable[[Problem], Solution]) -> None:
        self.problem, self._solve, self._status = solution.problem, solve, solution.status
        self.primal, self.duals, self._batch = solution.primal, solution.duals, Batch(solution.problem)
        # The run's own weights suit the adjoint problem, which is its iteration near the end, transposed.
        usual = np.exp(np.log(list(solution._weights.values()) or [[1.0] * self._batch.size]).mean(0))
        self.linearised: dict[int, Linearised] = {}
        self._blocks: list[Block] = make_blocks(self.problem)
        for block, found in zip(self._blocks, solution._found, strict=True):
            if block.penalty is not None:
                step = self._batch.step(1 / np.array(solution._weights.get(block.index, usual)), found.point.ndim)
                self.linearised[block.index] = Linearised(block.penalty, found, step, block.name)
        self._rules: list[_Rule] = []

    def track(self) -> list[Tensor]:
        """The parts of the optimality conditions that depend on a parameter."""
        variables, parts = self.problem.variables, []

        def add(tensor: Tensor | None, rule: _Rule) -> None:
            if tensor is not None and tensor.requires_grad:
                parts.append(tensor)
                self._rules.append(rule)

        def by_dual(index: int, sign: float) -> _Rule:
            return lambda found, p: sign * found[index].dual

        def by_variable(i: int, sign: float) -> _Rule:
            return lambda found, p: sign * p[i]

        def by_penalty(index: int, part: Linearised) -> _Rule:
            return lambda found, p: part.gradient(found[index])

        for i, variable in enumerate(variables):
            add(variable.tracked_linear, by_variable(i, -1))
        for block, term, dual in zip(self._blocks[len(variables) :], self.problem.terms, self.duals, strict=True):
            add(term.tracked_offset, by_dual(block.index, -1))
            for i, operator in block.operators.items():
                if images := tracked_images(operator, self.primal[i], dual):
                    add(images[0], by_dual(block.index, 1))
                    add(images[1], by_variable(i, 1))
        for index, part in self.linearised.items():
            add(part.tracked(), by_penalty(index, part))
        return parts

    def gradients(self, given: tuple[Tensor | None, ...]) -> list[Tensor]:
        """From the gradients by the variables and the duals, those by what ``track`` returned."""
        if self._status in ("diverged", "interrupted"):
            raise NotDifferentiable(f"the solve ended as {self._status!r}, so there is no solution to differentiate")
        batch, count = self._batch, len(self.primal)
        peak = torch.stack([batch.rows(part).abs().amax(1) for part in given if part is not None]).amax(0)
        if not peak.isfinite().all():
            raise NotDifferentiable("the gradient that reached the solution has NaN or infinite values")
        # The problem is linear. At a peak of one, no scale of the loss can overflow or underflow.
        peak = torch.where(peak > 0, peak, 1).view(-1 if batch.batched else ())
        unit = [None if part is None else part / batch.spread(peak, part) for part in given]

        pairs = zip(self.primal, unit, strict=False)
        own = [Variable(torch.zeros_like(x), linear=None if g is None else -g) for x, g in pairs]
        terms = {}
        for index, part in self.linearised.items():
            block = self._blocks[index]
            image = own[index] if block.is_variable else Expression({own[i]: op for i, op in block.operators.items()})
            shift = None if block.is_variable else unit[index]
            terms[index] = Term(part.transposed(), image if shift is None else image + shift, name=f"{block.name}′")
        found = self._solve(Problem(terms.values(), batch.batched))
        if found.status == "interrupted":
            raise KeyboardInterrupt
        if found.status == "diverged":
            raise NotDifferentiable(f"the gradient overflowed: {_NOT_UNIQUE}")
        if self._status in ("max_iter", "stopped"):
            message = f"the solve ended as {self._status!r}, and this gradient holds only at the solution"
            warnings.warn(f"{message}: it may even have the wrong sign. Raise max_iter", RuntimeWarning, 2)
        elif found.status == "max_iter":
            warnings.warn(f"the gradient has not converged: raise max_iter, or {_NOT_UNIQUE}", RuntimeWarning, 2)
        points = dict(zip(terms, found._found[count:], strict=True))
        gradients = [rule(points, [found[variable] for variable in own]) for rule in self._rules]
        return [part * batch.spread(peak, part) for part in gradients]


_NOT_UNIQUE = "the solution may not be unique, and then it has no derivative: a small SquaredL2 on it would give it one"


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, adjoint: _Adjoint, *tracked: Tensor) -> tuple[Tensor, ...]:
        ctx.adjoint = adjoint
        ctx.set_materialize_grads(False)
        return tuple(part.clone() for part in (*adjoint.primal, *adjoint.duals))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, *ctx.adjoint.gradients(given)
