"""Build the ``Problem`` of each stage, a pilot or the final one, and hand it to the engine."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from recon.engine import solve
from recon.priors.context import Enough, Stage
from recon.problem import Problem, Term, Variable
from recon.tasks.inputs.options import Options
from recon.tasks.objective.data_terms import data_terms
from recon.tasks.objective.model import Model
from recon.tasks.objective.scene import Scene
from recon.tasks.options.keywords import USUAL_TOL
from recon.tasks.steps.pilots import pilot_keywords
from recon.tasks.steps.progress import Bar
from recon.tasks.steps.watch import Watch
from recon.tasks.stored.checkpoints import Checkpoints, Solved

NO_SOLUTION = "a pilot used up max_iter, so there is no solution to differentiate: raise it"
_USABLE = ("converged", "stalled")


class CutShort(Exception):
    """A pilot did not finish, so there is no model to solve."""


class Runner:
    """Solves the stages of some images in turn, as one run with one count of iterations, one bar and one checkpoint."""

    def __init__(self, model: Model, options: Options, checkpoints: Checkpoints, bar: Bar) -> None:
        self._model, self._options, self._checkpoints, self._bar = model, options, checkpoints, bar
        self._scene = Scene(model)
        #: The latest pilot.
        self.last: Solved | None = None

    def pilot(self, stage: Stage, tol: float, scale: np.ndarray, enough: Enough) -> Tensor:
        """See ``recon.priors.context.Runner``."""
        solved = stored = self._checkpoints.stored_pilot(stage.start)
        if solved is None:
            keywords = pilot_keywords(self._options, tol, self._model.spread(scale), len(self._model.prior.parts) > 1)
            if stage.is_tracked:
                solved = self.solve(stage, keywords | tracked_keywords(self._options), final=True)
            else:
                solved = self.solve(stage, keywords, final=False, enough=enough)
        self.last = solved
        if solved.status not in _USABLE:
            raise CutShort
        self._checkpoints.keep_pilot(solved, is_new=stored is None)
        return solved.scene

    def solve(self, stage: Stage, keywords: dict[str, Any], final: bool, enough: Enough = None) -> Solved:
        """After a pilot, iterations and seconds count on from its own, and ``max_iter`` covers both."""
        u = self._scene.variable(stage.start)
        problem = Problem(self._data_terms(u, stage) + stage.terms(u), batched=len(u.start) > 1)
        measure = self._scene.measure(u)
        is_whole = measure is u and len(problem.variables) == 1
        defaults: dict[str, Any] = {"scale": 1.0, "measure": None if is_whole else measure}
        self._bar.begin_stage(len(self._checkpoints.pilots))
        with self._checkpoints.stage(keywords, final) as keywords:
            watch = Watch(self.last, keywords.pop("callback"), self._bar, keywords["tol"], final, enough)
            most = keywords.pop("max_iter")
            if self.last and most is not None and most <= watch.done:
                if keywords.get("differentiable"):
                    raise ValueError(NO_SOLUTION)
                return replace(self.last, status="max_iter", error=math.inf, certified=False)
            left = None if most is None else most - watch.done
            found = solve(problem, max_iter=left, callback=watch if watch.is_needed else None, **defaults | keywords)
        status, history = watch.status(found.status), watch.history(found.history)
        return Solved(found[u], status, watch.done + found.iterations, found.error, found.certified, history)

    def _data_terms(self, u: Variable, stage: Stage) -> list[Term]:
        if not stage.needs_data:
            return []
        model = self._model
        return data_terms(
            u, model, model.data if stage.fitted is None else model.predicted_by(stage.fitted), stage.data_weight
        )


def tracked_keywords(options: Options) -> dict[str, Any]:
    """A step of a prior's own algorithm is solved, and not cut short, so its gradient is that of its solution."""
    return {"tol": options.engine()["tol"] or USUAL_TOL, "scale": 1.0, "differentiable": True}
