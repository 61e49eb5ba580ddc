"""The terms that tie a scene to the data."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from recon.estimate.capture import cropped
from recon.functions import SquaredL2
from recon.noise.base import Prediction
from recon.operators import Blur, Crop
from recon.problem import Term, Variable
from recon.tasks.forward.channel_blur import blur_by, convolved
from recon.tasks.forward.models import Forward, View
from recon.tasks.objective.model import Model
from recon.tasks.objective.morphology import near

_BESIDE_STARS = 10.0  # the factor on a Tikhonov weight there, where a PSF's error outshines faint stars


def data_terms(u: Variable, model: Model, frames: list[Tensor], weight: np.ndarray) -> list[Term]:
    """``weight`` times the negative log-likelihood of ``frames``.

    There is a term for each view, and any whitened or Tikhonov term of it.
    """
    terms, forward, whitening = [], model.forward, model.noise[0].traits.whitening
    tikhonov, highlights = np.array([noise.traits.tikhonov for noise in model.noise]), model.capture.outliers.clipped
    for view in forward.views if forward.merged is None else [forward.merged]:
        marks = model.capture.observed, model.precisions[view.frame], highlights[view.frame] if highlights else None
        observed, precision, clipped = (None if part is None else cropped(part, view.window) for part in marks)
        y, factor = cropped(frames[view.frame], view.window), model.spread(weight)
        factor = factor if precision is None else factor * precision
        if observed is not None and not model.capture.fills:  # as weights, which every operator's fast path takes
            factor, observed = factor * observed.to(y.dtype), None
        prediction = Prediction(y, view.operator @ u, observed, factor, view.name, clipped)
        if whitening is not None:
            terms.append(_whitened(u, prediction, np.array(whitening.taps), view, forward))
            prediction = replace(prediction, weight=whitening.plain * factor)
        term = model.kind.term(model.noise, prediction)
        terms.append(Term(term.penalty, term.expression, name=term.name, blocks=view.blocks) if view.blocks else term)
        if tikhonov.any():
            shown = u if forward.shown is None else Crop(forward.size, forward.shown) @ u
            factor = factor * model.spread(tikhonov)
            factor = factor if model.stars is None else factor * torch.where(model.stars, _BESIDE_STARS, 1.0).to(y)
            tie = replace(prediction, expression=shown, weight=factor, name=f"{view.name}, tie")
            terms.append(model.kind.term(model.noise, tie))
    return terms


def _whitened(u: Variable, plain: Prediction, taps: np.ndarray, view: View, forward: Forward) -> Term:
    ndim, boundary, weight = len(forward.size), forward.boundary, plain.unclipped_weight
    assert boundary is not None and view.kernel is not None
    taps = taps[(None,) * (ndim - 2)]
    if isinstance(weight, Tensor):
        weight = weight.expand(plain.y.shape)
        weight = weight.where(~near(weight == 0, taps.shape), 0)
        margin = taps.shape[-1] // 2
        weight = weight[..., margin:-margin, margin:-margin] if boundary == "valid" else weight
    operator = blur_by(convolved(view.kernel, taps), ndim, boundary)
    operator = Blur(taps, boundary) @ view.operator if view.tracked else operator
    return Term(SquaredL2(weight), operator @ u - Blur(taps, boundary)(plain.y), name=f"{plain.name}, whitened")
