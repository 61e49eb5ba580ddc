"""Keep working the subclasses that override ``Prior.staged``, as release 61fcb1a had it."""

from typing import Any

import numpy as np

from recon.priors.context import Context, Enough, Runner, Stage, Terms, against_filter


class Stages:
    """The context, the runner and the stage in one object, which such a prior reads and writes."""

    def __init__(self, context: Context, run: Runner) -> None:
        self.context, self.run, self.sharpness = context, run, context.forward.column_norm
        self.start, self.stiffness = context.start, context.data_weight
        self.plain_data = context.image if context.plain else None
        self.hidden_error: np.ndarray | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self.context.forward if name in self.context.forward._fields else self.context, name)

    def set_for_filter(self, weight: np.ndarray) -> np.ndarray:
        level, self.stiffness = against_filter(weight, self.context)
        return level

    def pilot(self, terms: Terms, tol: float, scale: np.ndarray, enough: Enough = None) -> None:
        self.start = self.run(self.stage(terms), tol, scale, enough)

    def stage(self, terms: Terms) -> Stage:
        return Stage(terms, self.start, self.stiffness, self.hidden_error)

    def adopt(self, stage: Stage) -> Terms:
        terms, self.start, self.stiffness, self.hidden_error = stage
        return terms
