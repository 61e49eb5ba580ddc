"""Build the ``Problem`` of a model, and of each pilot that its prior asks for, and hand them to the engine."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.engine import Progress, solve
from recon.engine.running.loop import says_stop
from recon.functions import Box
from recon.operators import Crop, Mask
from recon.priors.base import Prior, Terms
from recon.problem import Expression, Problem, Variable
from recon.tasks.checkpoints import Checkpoints, Solved
from recon.tasks.data import Data
from recon.tasks.declarations.keywords import USUAL_TOL
from recon.tasks.model import Model, noise_levels
from recon.tasks.options import Options
from recon.tasks.pilots import pilot_keywords
from recon.tasks.progress import Bar

_NO_SOLUTION = "a pilot used up max_iter, so there is no solution to differentiate: raise it"
_USABLE = ("converged", "stalled")
_MOSTLY = 0.9  # of the pixels
Enough = tuple[int, float] | None


class _CutShort(Exception):
    """A pilot did not finish, so there is no model to solve."""


class _Stages:
    """See ``recon.priors.stages.Stages``."""

    def __init__(self, model: Model, data: Data, options: Options, free_start: bool, bar: Bar) -> None:
        self._data, self._options, self._bar, forward, solver = data, options, bar, data.forward, options.solver or {}
        self.setting, self.offset, self.scale = model.setting, data.offset, data.scale
        self.gain, self.sharpness, self.missing = forward.gain, forward.sharpness, forward.missing
        self.width = max(forward.widths)
        self.kept, self.blurs = data.share, not (forward.is_identity or forward.missing)
        self.quadratic, self.denoising = data.kind.quadratic, data.is_denoising
        self.sees_pixels = forward.is_identity and not data.fills and bool(data.share.min() > _MOSTLY)
        self.plain_data = data.frames[0] if self.denoising and self.quadratic and free_start else None
        self.start, self.noise, self.image = data.start, data.noise, data.complete[0]
        self.stiffness = data.typical  # so that every likelihood has a curvature of about one
        precision = data.precisions[0] if forward.keeps_constants else None
        self.precision = None if precision is None else forward.extend(forward.enlarge(precision))
        self.chooses_effort = options.tol is None and not {"tol", "scale"} & set(solver)
        self.hidden_error: np.ndarray | None = None
        self.fuse = bool(solver.get("fuse", True))
        self.solved: Solved | None = None
        self._checkpoints, self._summed = Checkpoints(solver), len(model.prior.parts) > 1
        self._count = 1 + sum(part.pilots(self) for part in model.prior.parts)

    def spread(self, values: np.ndarray) -> float | Tensor:
        return self._data.spread(values)

    def set_for_filter(self, weight: np.ndarray) -> np.ndarray:
        if self.quadratic:
            return weight
        level = np.maximum(noise_levels(self._data), 1e-6)  # the weight has no unit then
        self.stiffness = level / weight
        return level

    def pilot(self, terms: Terms, tol: float, scale: np.ndarray, enough: Enough = None) -> None:
        checkpoints = self._checkpoints
        solved = stored = checkpoints.stored_pilot(self.start)
        if solved is None:
            keywords = pilot_keywords(self._options, tol, self.spread(scale), self._summed, checkpoints.final_only)
            solved = self.solve([terms], keywords, final=False, enough=enough)
        self.solved = solved
        if solved.status not in _USABLE:
            raise _CutShort
        checkpoints.keep_pilot(solved, is_new=stored is None)
        self.start = solved.scene

    def solve(self, priors: list[Terms], keywords: dict[str, Any], final: bool, enough: Enough = None) -> Solved:
        u = _variable(self.start, self._data)
        terms = self._data.terms(u, self.stiffness) + [term for prior in priors for term in prior(u)]
        self._bar.begin_stage(len(self._checkpoints.pilots), self._count)
        with self._checkpoints.stage(keywords, final) as with_files:
            return self._run(Problem(terms, batched=len(u.start) > 1), u, with_files, enough)

    def _run(self, problem: Problem, u: Variable, keywords: dict[str, Any], enough: Enough) -> Solved:
        """After a pilot, iterations and seconds count on from its own, and ``max_iter`` covers both."""
        pilot, callback, most = self.solved, keywords.pop("callback"), keywords.pop("max_iter")
        done, seconds = (pilot.iterations, pilot.history[-1].seconds) if pilot and pilot.history else (0, 0.0)
        if pilot and most is not None and most <= done:
            if keywords.get("differentiable"):
                raise ValueError(_NO_SOLUTION)
            return replace(pilot, status="max_iter", error=math.inf, certified=False)
        sufficed = False

        def counted_on(row: Progress) -> Progress:
            return replace(row, iteration=row.iteration + done, seconds=row.seconds + seconds) if done else row

        def watch(row: Progress) -> bool:
            nonlocal sufficed
            if self._bar.shown:
                self._bar.update(
                    done + row.iteration, row.error, keywords["tol"], row.iteration / enough[0] if enough else 0
                )
            if callback is not None and says_stop(callback(counted_on(row))):
                return True
            sufficed = enough is not None and row.iteration >= enough[0] and row.error <= enough[1]
            return sufficed

        measure = _measure(u, self._data)
        found = solve(
            problem,
            max_iter=None if most is None else most - done,
            callback=watch if callback is not None or enough or self._bar.shown else None,
            **{"scale": 1.0, "measure": None if measure is u and len(problem.variables) == 1 else measure, **keywords},
        )
        status = "converged" if sufficed and found.status in ("stopped", "max_iter") else found.status
        history = [*(pilot.history if pilot else ()), *map(counted_on, found.history)]
        return Solved(found[u], status, done + found.iterations, found.error, found.certified, history)


def _variable(start: Tensor, data: Data) -> Variable:
    low, high = data.bounds
    # On the data themselves, a likelihood's own domain keeps its lower bound.
    implied = (low == data.kind.lowest).all() and data.forward.is_identity and not data.background.any()
    if (high == math.inf).all() and ((low == -math.inf).all() or implied) and data.stars is None:
        return Variable(start, name="image")
    return Variable(start, Box(data.floor, data.spread(high)), name="image")


def _measure(u: Variable, data: Data) -> Expression:
    """The pixels whose error ``tol`` bounds."""
    shown = u if data.forward.shown is None else Crop(data.forward.size, data.forward.shown) @ u
    return shown if data.settled is None else Mask(data.settled) @ shown


def _tracked(prior: Prior, weight: float | Tensor, factor: Tensor, model: Model) -> Terms:
    return lambda u: prior.terms(u, weight * factor.view(-1, *(1,) * (u.start.ndim - 1)), model.setting)


def solve_model(model: Model, data: Data, options: Options, reference: Tensor | None, bar: Bar) -> Solved:
    """Each part's weight is positive for all of these images, or zero for all."""
    stages = _Stages(model, data, options, reference is None, bar)
    parts = [(part, weight) for part, weight in zip(model.prior.parts, model.weights.T, strict=True) if weight.any()]
    try:
        with torch.no_grad():
            priors = [part.staged(weight, stages) for part, weight in parts]
    except _CutShort:
        assert stages.solved is not None
        if options.differentiable and stages.solved.status == "max_iter":
            raise ValueError(_NO_SOLUTION) from None
        return replace(stages.solved, error=math.inf, certified=False)
    if model.factors is not None:
        triples = zip(model.prior.parts, model.weights.T, model.factors.T, strict=True)
        priors = [_tracked(part, stages.spread(w * stages.stiffness), factor, model) for part, w, factor in triples]
    if reference is not None:
        stages.start = reference
    if stages.hidden_error is None:
        return stages.solve(priors, options.engine(), final=True)
    scale = np.maximum(stages.hidden_error / USUAL_TOL, 1)
    solved = stages.solve(priors, options.engine() | {"scale": data.spread(scale)}, final=True)
    return replace(solved, error=solved.error * float(scale.max()))
