"""Keep working the subclasses that override ``staged``, ``pilots`` or a filter's steps, as release 61fcb1a had them."""

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from recon.functions.base import Penalty
from recon.priors.context import Context, Enough, Runner, Stage, Terms, against_filter


class Stages:
    """The context, the runner and the stage in one object, which such a prior reads and writes."""

    def __init__(self, context: Context, run: Runner) -> None:
        self.context, self.run, self.sharpness = context, run, context.forward.column_norm
        self.start, self.stiffness = context.start, context.data_weight
        self.plain_data = context.image if context.plain else None
        self.hidden_error: np.ndarray | None = None
        self._later: tuple[Any, ...] = ()  # the fields of a stage that came after that release

    def __getattr__(self, name: str) -> Any:
        return getattr(self.context.forward if name in self.context.forward._fields else self.context, name)

    def set_for_filter(self, weight: np.ndarray) -> np.ndarray:
        level, self.stiffness = against_filter(weight, self.context)
        return level

    def pilot(self, terms: Terms, tol: float, scale: np.ndarray, enough: Enough = None) -> None:
        self.start = self.run(self.stage(terms), tol, scale, enough)

    @property
    def now(self) -> Context:
        return replace(self.context, start=self.start, data_weight=self.stiffness)

    def stage(self, terms: Terms) -> Stage:
        return Stage(terms, self.start, self.stiffness, self.hidden_error, *self._later)

    def adopt(self, stage: Stage) -> Terms:
        self.start, self.stiffness, self.hidden_error = stage.start, stage.data_weight, stage.hidden_error
        self._later = stage[4:]
        return stage.terms


class AlsoStages(Context):
    """For ``Prior.pilots``, which got ``Stages`` from one release and a ``Context`` from the next."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(Stages(Context(**vars(self)), _no_runs), name)


def _no_runs(*_: Any) -> Tensor:
    raise RuntimeError("pilots() only counts the solves: run them in plan()")


class FilterSteps:
    """The older forms of a filter's three steps."""

    def first_pilot(self: Any, level: np.ndarray, stages: Stages) -> None:
        stages.start = self.first_estimate(level, stages.now, stages.run)

    def refined(self: Any, level: np.ndarray, stages: Stages) -> np.ndarray:
        stages.start, level = self.better_estimate(level, stages.now, stages.run)
        return level

    def guided(self: Any, level: np.ndarray, stages: Stages) -> Penalty:
        return self.penalty_for(level, stages.start, stages.context)
