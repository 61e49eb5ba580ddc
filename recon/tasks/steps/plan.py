"""Ask the prior for the final stage of a model, and run any pilots that it needs for that."""

from dataclasses import replace

import numpy as np
import torch

from recon.noise.components import Components
from recon.priors import Filter
from recon.priors.base import planner
from recon.priors.context import Context, ForwardSummary, PlaneBlur, Runner, Stage, Terms
from recon.problem import Term, Variable
from recon.tasks.inputs.options import Options
from recon.tasks.objective.model import Model


def context_of(model: Model, options: Options, is_start_free: bool) -> Context:
    """The model as a prior may see it. That view is public, so that ``Model`` is free to change."""
    forward, capture, is_alone = model.forward, model.capture, len(model.prior.parts) == 1
    blurs = not (forward.is_identity or forward.missing)
    precision = model.precisions[0] if forward.keeps_constants else None
    return Context(
        setting=model.setting,
        forward=ForwardSummary(forward.gain, forward.column_norm, max(forward.widths), forward.missing, blurs),
        offset=model.offset,
        scale=model.scale,
        image=capture.complete[0],
        noise=model.noise,
        level=model.level,
        kept=model.share,
        precision=None if precision is None else forward.extend(forward.enlarge(precision)),
        start=model.start,
        data_weight=model.typical,
        denoising=model.is_denoising,
        sees_pixels=model.sees_pixels,
        plain=model.is_denoising and model.kind.quadratic and is_start_free and options.differentiable != "unrolled",
        chooses_effort=options.tol is None and not {"tol", "scale"} & set(options.solver or {}),
        fuse=options.fuse,
        chooses_problem=options.weight is None and not options.differentiable and is_alone,
        observed=capture.observed,
        blur=_plane_blur(model, options),
        components=_components(model),
        tracks=bool(options.differentiable) and torch.is_grad_enabled(),
    )


def _plane_blur(model: Model, options: Options) -> PlaneBlur | None:
    forward, clipped = model.forward, model.capture.outliers.clipped
    if not (model.calibrations[0].suits_network and forward.is_plane_blur) or options.differentiable:
        return None
    floor = model.bounds[0] if options.bounds is None and len(model.prior.parts) == 1 else None
    return PlaneBlur(forward.blurs[0].kernel, str(forward.boundary), clipped[0] if clipped else None, floor)


def _components(model: Model) -> list[Components] | None:
    if not model.calibrations[0].components:
        return None
    return [one.components or Components.fixed(model.setting.channels) for one in model.calibrations]


def final_stage(model: Model, context: Context, run: Runner) -> Stage:
    """The sum of the parts' stages. A filter plans first, since it sets the data weight for its partners."""
    parts, weights = model.prior.parts, (model.weights / model.weight_unit).T
    terms: dict[int, Terms] = {}
    hidden = fitted = None
    needs_data, is_tracked = True, False
    for index in sorted(np.flatnonzero(weights.any(1)).tolist(), key=lambda i: not isinstance(parts[i], Filter)):
        with torch.no_grad():
            stage = planner(parts[index])(weights[index], context, run)
        context = replace(context, start=stage.start, data_weight=stage.data_weight)
        terms[index], hidden = stage.terms, hidden if stage.hidden_error is None else stage.hidden_error
        fitted, needs_data = fitted if stage.fitted is None else stage.fitted, needs_data and stage.needs_data
        is_tracked |= stage.is_tracked

    def summed(u: Variable) -> list[Term]:
        if model.factors is None:
            return [term for index in sorted(terms) for term in terms[index](u)]
        factors = model.factors.T.reshape(len(parts), -1, *(1,) * (u.start.ndim - 1))
        tracked = (context.spread(w * context.data_weight) * factor for w, factor in zip(weights, factors, strict=True))
        return [term for part, w in zip(parts, tracked, strict=True) for term in part.terms(u, w, model.setting)]

    return Stage(summed, context.start, context.data_weight, hidden, fitted, needs_data, is_tracked)
