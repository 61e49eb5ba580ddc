"""The frame prior for filling holes, where the rest of the picture is kept."""

from dataclasses import replace

import numpy as np

from recon.functions import SquaredL2
from recon.operators import Blur, Gradient
from recon.priors.context import Context, Runner, Stage
from recon.priors.frame import Frame
from recon.problem import Term, Variable
from recon.released import formerly

_TENSION, _DATA_WEIGHT = 0.1, 100.0
#: Of the range. The filter first carries the strongest edges across a hole, and then ever fainter ones.
_LEVELS = (0.2, 0.1, 0.05, 0.025)
_SPLINE_TOL, _ITERATIONS = 3e-4, 16


class HoleFrame(Frame):
    """A spline in tension (Smith and Wessel, 1990) is the first pilot, and each solve guides one at a lower level."""

    @formerly(context="stages")
    def pilots(self, context: Context) -> int:
        return len(_LEVELS)

    def plan(self, weight: np.ndarray, context: Context, run: Runner) -> Stage:
        ones, spacing = np.ones(len(weight)), np.divide(context.setting.spacing, min(context.setting.spacing))

        def spline(u: Variable) -> list[Term]:
            bending = Term(SquaredL2(), Blur(_laplacian(spacing), "reflect") @ u)
            return [bending, Term(SquaredL2(_TENSION), Gradient(len(spacing), spacing=spacing.tolist()) @ u)]

        pilot = run(Stage(spline, context.start, _DATA_WEIGHT * context.data_weight), _SPLINE_TOL, ones, None)
        for level in _LEVELS[:-1]:
            pilot = run(self._stage(level, weight, replace(context, start=pilot)), 0.0, ones, (_ITERATIONS, np.inf))
        return self._stage(_LEVELS[-1], weight, replace(context, start=pilot))

    def _stage(self, gap: float, noise: np.ndarray, context: Context) -> Stage:
        level = np.hypot(gap, noise)
        penalty = self.penalty_for(level, context.start, context)
        data_weight = context.data_weight * np.minimum((level / noise) ** 2, _DATA_WEIGHT)
        hidden = level / 4 if context.chooses_effort else None
        return Stage(lambda u: [Term(penalty, u, name=self.name)], context.start, data_weight, hidden)


def _laplacian(spacing: np.ndarray) -> np.ndarray:
    kernel = np.zeros((3,) * len(spacing))
    for axis, step in enumerate(spacing):
        np.moveaxis(kernel, axis, -1)[(1,) * (len(spacing) - 1)] += np.array([1, -2, 1]) / step**2
    return kernel
