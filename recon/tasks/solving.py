"""Build the ``Problem`` of a model and hand it to the engine."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from operators import Crop
from recon.engine import Progress, solve
from recon.functions import Box
from recon.functions.base import Penalty
from recon.problem import Problem, Term, Variable
from recon.tasks import weights as rules
from recon.tasks.data import Data
from recon.tasks.filters import Filter, Frame
from recon.tasks.model import Model, effective_sigma, intensities
from recon.tasks.options import Options
from recon.tasks.prior import Setting
from recon.tasks.variation import ColorTV

# The tolerances of the first and the refined pilot. With these, the final image lay within an RMS of 1e-3 of the range,
# and typically 4e-4, from the one that exact pilots give. Twice the first one under blur lost up to 0.3 dB.
_PILOT_TOLS, _BLURRED_PILOT_TOLS = (2e-3, 2e-3), (5e-3, 5e-4)
#: A pilot that the frame prior has refined is nearer the truth, so smaller coefficients of it can be believed.
_REFINED_THRESHOLD = 0.8
_USABLE = ("converged", "stalled")


@dataclass
class Outcome:
    """The normalised scene, and what a ``Solution`` says of it, without its duals."""

    scene: Tensor
    status: str
    iterations: int
    error: float
    certified: bool
    history: list[Progress]


def _variable(start: Tensor, data: Data, options: Options) -> Variable:
    low, high = options.limits()
    implied = data.noise == "poisson" and data.forward.is_identity and not data.background.any() and low == 0
    if high == math.inf and (low == -math.inf or implied):  # the likelihood's own domain is x ≥ 0
        return Variable(start, name="image")
    box = Box(*(data.spread((limit - data.offset) / data.scale) for limit in (low, high)))
    return Variable(start, box, name="image")


def _run(u: Variable, terms: list[Term], data: Data, keywords: dict[str, Any], pilot: Outcome | None = None) -> Outcome:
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
    return Outcome(found[u], found.status, done + found.iterations, found.error, found.certified, history)


def _pilot(model: Model, data: Data, options: Options, level: np.ndarray, stiffness: np.ndarray) -> Outcome:
    """A first restoration, by TV."""
    unit = min(model.setting.spacing)
    setting = Setting(model.setting.channels, tuple(step / unit for step in model.setting.spacing))
    prior, u = ColorTV(), _variable(data.start, data, options)
    weight = rules.pilot_weight(level, data.forward.gain * np.sqrt(data.share), data.forward.sharpness)
    terms = data.terms(u, stiffness) + prior.terms(u, data.spread(weight * prior.relative_weight(setting)), setting)
    return _run(u, terms, data, _pilot_keywords(data, options, level, refined=False))


def _refine(
    pilot: Outcome, penalty: Penalty, data: Data, options: Options, level: np.ndarray, stiffness: np.ndarray
) -> Outcome:
    """A better pilot: the restoration by the frame prior that the first one guides."""
    u = _variable(pilot.scene, data, options)
    terms = [*data.terms(u, stiffness), Term(penalty, u, name=Frame.name)]
    return _run(u, terms, data, _pilot_keywords(data, options, level, refined=True), pilot)


def _pilot_keywords(data: Data, options: Options, level: np.ndarray, refined: bool) -> dict[str, Any]:
    """A pilot is part of the model, so the caller's method does not reach it, and a loose ``tol`` does not either."""
    tol = (_PILOT_TOLS if data.forward.is_identity or data.forward.missing else _BLURRED_PILOT_TOLS)[refined]
    tol *= min(max(options.tol / Options.tol, 0.1), 1)  # or tiles of one image would differ however tight their tol
    # Its error has to be small beside the noise, however faint that is.
    scale = np.clip(rules.filter_level(level, data.share, data.forward) / 0.03, 0.02, 1)
    shared = {name: value for name, value in options.engine().items() if name in ("callback", "max_iter", "fuse")}
    return {"tol": tol, "scale": data.spread(scale), **shared}


def solve_model(model: Model, data: Data, options: Options, reference: Tensor | None) -> Outcome:
    """Each part's weight is positive for all of these images, or zero for all."""
    parts = [(part, weight) for part, weight in zip(model.prior.parts, model.weights.T, strict=True) if weight.any()]
    filters = [(part, weight) for part, weight in parts if isinstance(part, Filter)]
    start, pilot, penalty, dual = data.start, None, None, None

    # The whole objective is multiplied by `stiffness`, which gives every likelihood a curvature of about one.
    stiffness = intensities(data) if data.noise == "poisson" else np.ones(len(start))
    for filter_, level in filters:
        if data.noise != "gaussian":  # the weight has no unit then, so the noise level comes from sigma
            assert model.sigma is not None
            weight, level = level, np.maximum(effective_sigma(model.sigma, data), 1e-6)
            stiffness = level / weight
        if isinstance(filter_, Frame):
            pilot = _pilot(model, data, options, level, stiffness)
        # A filter is a resolvent at step 1 only, so its step μ goes onto the other terms instead.
        target = rules.filter_level(level, data.share, data.forward)
        stiffness = stiffness * (target / level) ** 2
        denoising = data.forward.is_identity and data.observed is None
        # A second round gains about 0.2 dB in inverse problems, but nothing in denoising or under Poisson noise.
        if pilot and pilot.status in _USABLE and data.noise == "gaussian" and not denoising:
            penalty = filter_.penalty(data.column(target), pilot.scene, data.offset, data.scale)
            pilot, target = _refine(pilot, penalty, data, options, level, stiffness), _REFINED_THRESHOLD * target
        if pilot and pilot.status not in _USABLE:
            return replace(pilot, error=math.inf, certified=False)
        start = pilot.scene if pilot else start
        penalty = filter_.penalty(data.column(target), start, data.offset, data.scale)
        if denoising and data.noise == "gaussian" and reference is None:
            # With no other term this start is the solution, by the definition of a resolvent.
            start = penalty.resolvent(data.frames[0], 1.0)
            dual = data.frames[0] - start

    u = _variable(start if reference is None else reference, data, options)
    terms = data.terms(u, stiffness)
    for part, weight in parts:
        if penalty is not None and isinstance(part, Filter):
            terms.append(Term(penalty, u, dual, part.name))
        else:
            terms += part.terms(u, data.spread(weight * stiffness), model.setting)
    return _run(u, terms, data, options.engine(), pilot)
