"""The unknown scene: its bounds, and the pixels of it whose error counts."""

import math

import torch
from torch import Tensor

from recon.functions import Box
from recon.operators import Crop, Mask
from recon.problem import Expression, Variable
from recon.tasks.objective.model import Model
from recon.tasks.objective.morphology import near, opened


class Scene:
    """Makes the variable of each solve, and the expression whose error ``tol`` bounds."""

    def __init__(self, model: Model) -> None:
        self._forward, self._box, self._determined = model.forward, _box(model), _determined(model)

    def variable(self, start: Tensor) -> Variable:
        return Variable(start, self._box, name="image")

    def measure(self, u: Variable) -> Expression:
        shown = u if self._forward.shown is None else Crop(self._forward.size, self._forward.shown) @ u
        return shown if self._determined is None else Mask(self._determined) @ shown


def _box(model: Model) -> Box | None:
    (low, high), forward, stars = model.bounds, model.forward, model.stars
    if stars is not None:  # a star only adds light: left free, it would dig a dark moat to look wider
        sky = opened(model.capture.complete[0], [2 * width for width in forward.widths])
        sky = sky.clamp_max(model.spread(high)).where(stars, -torch.inf).clamp_min(model.spread(low))
        return Box(forward.extend(forward.enlarge(sky)), model.spread(high))
    # On the data themselves, a likelihood's own domain keeps its lower bound.
    has_background = any(noise.background for noise in model.noise)
    implied = (low == model.kind.lowest).all() and forward.is_identity and not has_background
    if (high == math.inf).all() and ((low == -math.inf).all() or implied):
        return None
    return Box(model.spread(low), model.spread(high))


def _determined(model: Model) -> Tensor | None:
    """The pixels of the result that the data decide, if not all: not those in a hole, a clipped highlight or a star."""
    marks, widths = [] if model.stars is None else [model.stars], model.forward.widths
    marks += [near(part, widths) for part in model.capture.outliers.clipped or ()]
    if model.capture.observed is not None and not model.capture.fills:
        marks.append(near(~near(model.capture.observed, [3] * len(widths)), [width + 8 for width in widths]))
    if not marks:
        return None
    found = ~torch.stack(marks).any(0)
    # An image with little else is judged as a whole.
    return model.forward.enlarge(found | (found.flatten(1).float().mean(1) < 0.2).view(-1, *(1,) * (found.ndim - 1)))
