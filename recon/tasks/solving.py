"""Build the ``Problem`` of a model, and of each pilot that its prior asks for, and hand them to the engine."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from operators import Crop
from recon.engine import Progress, solve
from recon.functions import Box
from recon.priors.base import Terms
from recon.problem import Problem, Term, Variable
from recon.tasks.checkpoints import Checkpoints, Solved
from recon.tasks.data import Data
from recon.tasks.model import Model, noise_levels
from recon.tasks.options import Options
from recon.tasks.pilots import pilot_keywords

_USABLE = ("converged", "stalled")


class _CutShort(Exception):
    """A pilot did not finish, so there is no model to solve."""


class _Stages:
    """See ``recon.priors.stages.Stages``."""

    def __init__(self, model: Model, data: Data, options: Options, free_start: bool) -> None:
        self._data, self._options, forward = data, options, data.forward
        self.setting, self.offset, self.scale, self.spread = model.setting, data.offset, data.scale, data.spread
        self.gain, self.sharpness, self.missing = forward.gain, forward.sharpness, forward.missing
        self.kept, self.blurs = data.share, not (forward.is_identity or forward.missing)
        self.quadratic, self.denoising = data.kind.quadratic, data.is_denoising
        self.plain_data = data.frames[0] if self.denoising and self.quadratic and free_start else None
        self.start, self.noise, self.image = data.start, data.noise, data.complete[0]
        self.stiffness = data.typical  # so that every likelihood has a curvature of about one
        self.solved: Solved | None = None
        self._checkpoints, self._summed = Checkpoints(options.solver or {}), len(model.prior.parts) > 1

    def set_for_filter(self, weight: np.ndarray) -> np.ndarray:
        if self.quadratic:
            return weight
        level = np.maximum(noise_levels(self._data), 1e-6)  # the weight has no unit then
        self.stiffness = level / weight
        return level

    def pilot(self, terms: Terms, tol: float, scale: np.ndarray) -> None:
        checkpoints = self._checkpoints
        if (solved := checkpoints.stored_pilot(self.start)) is None:
            keywords = pilot_keywords(self._options, tol, self.spread(scale), self._summed, checkpoints.final_only)
            solved = self.solve([terms], keywords, final=False)
        self.solved = solved
        if solved.status not in _USABLE:
            raise _CutShort
        checkpoints.pilots.append(solved)
        self.start = solved.scene

    def solve(self, priors: list[Terms], keywords: dict[str, Any], final: bool) -> Solved:
        u = _variable(self.start, self._data, self._options)
        terms = self._data.terms(u, self.stiffness) + [term for prior in priors for term in prior(u)]
        with self._checkpoints.stage(keywords, final) as with_files:
            return _run(u, terms, self._data, with_files, self.solved)


def _variable(start: Tensor, data: Data, options: Options) -> Variable:
    low, high = options.limits(data.kind.lowest)
    # On the data themselves, a likelihood's own domain keeps its lower bound.
    implied = low == data.kind.lowest and data.forward.is_identity and not data.background.any()
    if high == math.inf and (low == -math.inf or implied):
        return Variable(start, name="image")
    box = Box(*(data.spread((limit - data.offset) / data.scale) for limit in (low, high)))
    return Variable(start, box, name="image")


def _run(u: Variable, terms: list[Term], data: Data, keywords: dict[str, Any], pilot: Solved | None) -> Solved:
    """Solve. After a pilot, iterations and seconds count on from its own, and ``max_iter`` covers both."""
    done, seconds = (pilot.iterations, pilot.history[-1].seconds) if pilot and pilot.history else (0, 0.0)

    def counted_on(row: Progress) -> Progress:
        return replace(row, iteration=row.iteration + done, seconds=row.seconds + seconds) if done else row

    forward, callback, most = data.forward, keywords.pop("callback"), keywords.pop("max_iter")
    if pilot and most is not None and most <= done:
        return replace(pilot, status="max_iter", error=math.inf, certified=False)
    measure = u if forward.shown is None else Crop(forward.size, forward.shown) @ u
    problem = Problem(terms, batched=len(u.start) > 1)
    plain = measure is u and len(problem.variables) == 1
    found = solve(
        problem,
        max_iter=None if most is None else most - done,
        callback=None if callback is None else lambda row: callback(counted_on(row)),
        **{"scale": 1.0, "measure": None if plain else measure, **keywords},
    )
    history = [*(pilot.history if pilot else ()), *map(counted_on, found.history)]
    return Solved(found[u], found.status, done + found.iterations, found.error, found.certified, history)


def solve_model(model: Model, data: Data, options: Options, reference: Tensor | None) -> Solved:
    """Each part's weight is positive for all of these images, or zero for all."""
    stages = _Stages(model, data, options, free_start=reference is None)
    parts = [(part, weight) for part, weight in zip(model.prior.parts, model.weights.T, strict=True) if weight.any()]
    try:
        priors = [part.staged(weight, stages) for part, weight in parts]
    except _CutShort:
        assert stages.solved is not None
        return replace(stages.solved, error=math.inf, certified=False)
    if reference is not None:
        stages.start = reference
    return stages.solve(priors, options.engine(), final=True)
