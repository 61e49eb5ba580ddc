"""What a prior is."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from torch import Tensor

from recon.priors.context import Context, Runner, Setting, Stage, Terms
from recon.problem import Term, Variable
from recon.released import Stages, also_stages, formerly, overrides, staged_plan

Weight = float | Tensor


@dataclass(frozen=True)
class Footprint:
    """What tiles need to know of a prior."""

    #: How far it carries information at its usual weight, in pixels, to an error well under 1e-3.
    halo: int
    #: Peak floats in memory for each value of a plane and of a volume, rounded up from measurements.
    floats: tuple[int, int]
    #: It is the same only under shifts by a multiple of this.
    period: int = 1
    #: Whether it joins opposite edges.
    wraps: bool = False


class Prior:
    """A penalty on the image. A subclass writes ``terms`` and sets ``name``. It may set ``footprint``, for tiles."""

    name = "custom"
    #: Each prior of ``recon.priors.PRIORS`` states its own. There is no default, which could only be wrong.
    footprint: Footprint

    def terms(self, u: Variable, weight: Weight, setting: Setting) -> list[Term]:
        """The terms of ``weight`` times this prior. For a batch, ``weight`` is a tensor that broadcasts against u."""
        raise NotImplementedError

    def relative_weight(self, setting: Setting) -> float:
        """The automatic weight, as a multiple of that of total variation on a grey image."""
        return 1.0

    @formerly(context="stages")
    def pilots(self, context: Context) -> int:
        """How many solves ``plan`` runs, for a progress bar."""
        return 0

    def plan(self, weight: np.ndarray, context: Context, run: Runner) -> Stage:
        """Solve any pilots with ``run``, and return the final stage. ``weight`` has one for each image."""
        factor = context.spread(weight * context.data_weight)
        return context.stage(lambda u: self.terms(u, factor, context.setting))

    def staged(self, weight: np.ndarray, stages: Stages) -> Terms:
        """The older form of ``plan``. An override of it is still called."""
        return stages.adopt(self.plan(weight, stages.context, stages.run))

    @property
    def parts(self) -> tuple[Prior, ...]:
        """The summands; each takes a weight of its own."""
        return (self,)

    def __add__(self, other: Prior) -> Prior:
        return _Sum(self.parts + other.parts) if isinstance(other, Prior) else NotImplemented

    def __repr__(self) -> str:
        return self.name


class _Sum(Prior):
    def __init__(self, parts: tuple[Prior, ...]) -> None:
        self._parts = parts
        self.name = "+".join(part.name for part in parts)

    @property
    def parts(self) -> tuple[Prior, ...]:
        return self._parts


def planner(prior: Prior) -> Callable[[np.ndarray, Context, Runner], Stage]:
    """``prior.plan``, or an adapter if it overrides the older hook."""
    return partial(staged_plan, prior) if overrides(prior, "staged") else prior.plan


def count_pilots(prior: Prior, context: Context) -> int:
    return sum(part.pilots(also_stages(context) if overrides(part, "pilots") else context) for part in prior.parts)


def with_trailing_axis(weight: Weight) -> Weight:
    """A weight that broadcasts against u, made to broadcast against an operator's output with one more axis."""
    return weight[..., None] if isinstance(weight, Tensor) else weight


def positive(value: float, what: str) -> float:
    if not 0 < value < math.inf:
        raise ValueError(f"{what} must be positive and finite, not {value!r}")
    return float(value)
