"""The third step: solve each model."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from recon.engine import Progress
from recon.estimate.capture import Capture, cropped
from recon.priors.base import count_pilots
from recon.priors.context import Enough, Stage
from recon.tasks.inputs.options import Options
from recon.tasks.objective.flux import with_flux
from recon.tasks.objective.model import Model
from recon.tasks.options.keywords import USUAL_TOL
from recon.tasks.result import CUT_SHORT
from recon.tasks.steps.plan import context_of, final_stage
from recon.tasks.steps.progress import Bar
from recon.tasks.steps.runner import NO_SOLUTION, CutShort, Runner, tracked_keywords
from recon.tasks.stored.checkpoints import Checkpoints, Outdated, Solved, check_one_solve
from recon.tasks.stored.identity import identity_of

_BETWEEN_SAMPLES = 3  # the factor by which the engine underrates the error there, where the scene drifts unseen
_PATIENCE = 200  # iterations, after which a solve with no tol and no max_iter accepts an ever larger error


def solve_all(
    models: list[Model],
    options: Options,
    given: Capture,
    export: Callable[[Tensor], Any],
    keep: Callable[[Tensor], None] | None,
) -> list[Solved]:
    """Each scene is in the data's units, and has no margin.

    A checkpoint knows the call by what was ``given``. A callback sees images through ``export``. See ``Call.run``.
    """
    check_one_solve(options.solver, len(models))
    found: list[Solved] = []
    with Bar(len(models), options.progress) as bar:
        for model in models if len(models) == 1 else map(Model.uncached, models):
            if model.unsmoothed is not None:
                solved = Solved(model.unsmoothed, "converged", 0, 0.0, True, [])
            elif any(one.status in CUT_SHORT for one in found):
                solved = _finished(Solved(model.start, "stopped", 0, math.inf, False, []), model, options, keep)
            else:
                watched = _watched(options, model, export if len(models) == 1 else None)
                solved = solve_model(model, watched, _reference(model), _checkpoints(model, options, given), bar)
                solved = _finished(solved, model, options, keep)
            found.append(solved)
            bar.end_chunk()
    return found


def solve_model(model: Model, options: Options, start: Tensor | None, checkpoints: Checkpoints, bar: Bar) -> Solved:
    """The normalised scene. ``start`` is that of the final solve, if the prior is not to choose it."""
    runner, context = Runner(model, options, checkpoints, bar), context_of(model, options, start is None)
    bar.stages = 1 + count_pilots(model.prior, context)
    try:
        stage = _started(final_stage(model, context, runner.pilot), start, model, options)
        keywords, enough, unit = _accuracy(stage, model, options)
        solved = runner.solve(stage, keywords, final=True, enough=enough)
        return replace(solved, error=solved.error * unit)
    except CutShort:
        assert runner.last is not None
        if options.differentiable and runner.last.status == "max_iter":
            raise ValueError(NO_SOLUTION) from None
        return replace(runner.last, error=math.inf, certified=False)
    except Outdated:
        if options.calibrations is not None:  # the call has to measure again first
            raise
        warm = model.forward.extend(checkpoints.warm_start(cropped(model.start, model.forward.shown)))
    # The outdated stages are now dropped from ``checkpoints``, so this second try cannot meet them again.
    chooses_by_start = (options.solver or {}).get("method") == "haugazeau"
    return solve_model(model, options, start if chooses_by_start else warm, checkpoints, bar)


def _started(stage: Stage, start: Tensor | None, model: Model, options: Options) -> Stage:
    if start is not None:
        return stage._replace(start=start)
    is_unrolled = options.differentiable == "unrolled" and not stage.is_tracked
    return stage._replace(start=model.tracked_start) if is_unrolled and stage.start is model.start else stage


def _accuracy(stage: Stage, model: Model, options: Options) -> tuple[dict[str, Any], Enough, float]:
    """The engine's keywords for the final stage, when it may end sooner, and the unit of the error that it reports."""
    keywords = options.engine()
    if stage.is_tracked and options.differentiable:
        return keywords | tracked_keywords(options), None, 1.0
    if stage.hidden_error is None:
        return ({"scale": 1 / _BETWEEN_SAMPLES} if model.forward.missing else {}) | keywords, None, 1.0
    scale = np.maximum(stage.hidden_error / USUAL_TOL, 1)
    enough = None if options.differentiable or keywords["max_iter"] else (_PATIENCE, USUAL_TOL)
    return keywords | {"scale": model.spread(scale)}, enough, float(scale.max())


def _finished(solved: Solved, model: Model, options: Options, keep: Callable[[Tensor], None] | None) -> Solved:
    """Bounds that are given state a problem, whose minimiser is left as it is. Otherwise the scene gets its light."""
    is_stated = options.bounds is not None or options.differentiable
    if model.calibrations[0].keeps_light and solved.iterations and not is_stated:
        scene, moved = with_flux(model, solved.scene)
        solved = replace(solved, scene=scene, error=solved.error + moved)
    if keep is not None:
        keep(model.in_units(solved.scene))
    return replace(solved, scene=_shown(solved.scene, model))


def _shown(scene: Tensor, model: Model) -> Tensor:
    return model.in_units(cropped(scene, model.forward.shown))


def _reference(model: Model) -> Tensor | None:
    if model.reference is None:
        return None
    return model.forward.extend((model.reference - model.spread(model.offset)) / model.spread(model.scale))


def _watched(options: Options, model: Model, export: Callable[[Tensor], Any] | None) -> Options:
    """With a callback whose ``primal`` gives the image as the result would have it, or is None without ``export``."""
    if (callback := options.callback) is None:
        return options

    def watch(row: Progress) -> Any:
        scenes = row.primal
        if export is None or scenes is None:
            return callback(replace(row, primal=None))
        return callback(replace(row, primal=lambda: [export(_shown(scenes()[0], model))]))

    return replace(options, callback=watch)


def _checkpoints(model: Model, options: Options, given: Capture) -> Checkpoints:
    """Only a call with a checkpoint needs an identity."""
    identity = {}
    if options.request is not None:
        weight = np.ravel(options.strength if options.weight is None else model.weights)
        spacing, bounds = model.setting.spacing, options.limits(-math.inf)
        identity = identity_of(given, model.forward, model.prior, weight=weight, spacing=spacing, bound=bounds)
    return Checkpoints(options.solver or {}, options.request, identity, model.calibrations)
