"""The learned prior under a blur: the deblurring network's answer ẑ, as the anchor of one convex problem.

The network has already drawn on the data, so the data term measures from the blur of its answer. The problem is

    minimise  data(H x, H ẑ) + (μ/2)·‖x − ẑ‖²  within the bounds.

Where the caller's bounds cut light off, the data term moves it to nearby pixels. If there are none, and no other prior,
ẑ is raised to recon's own floor and is then the solution, so the data term is left out.
"""

import numpy as np
import torch
from torch import Tensor

from recon.functions import SquaredL2
from recon.network.deblurring import Error, Seen, deblurred
from recon.noise import Noise, Sensor
from recon.noise.blurred import relative_variance
from recon.priors.context import Context, Stage, against_filter
from recon.priors.filter import filter_level, hidden_error
from recon.priors.sensors import as_sensor, togetherness
from recon.problem import Term, Variable

_PULL = 0.3  # μ
# The share of the noise that the network is told of. With all of it, it smooths fine texture a little too much.
_TOLD = 0.9


def anchored_stage(weight: np.ndarray, context: Context, name: str) -> Stage:
    level, data_weight = against_filter(weight, context)
    # Under Poisson noise the weight has gone into the data weight, which the network does not see.
    told = level if context.quadratic else level * context.data_weight / (data_weight * context.noise[0].weight_factor)
    answer = torch.stack([_answer(context, index, own) for index, own in enumerate(told.tolist())])
    hidden = hidden_error(filter_level(level, context), context)
    assert context.blur is not None
    floor = context.blur.floor
    answer = answer if floor is None else answer.clamp_min_(context.spread(floor))

    def terms(u: Variable) -> list[Term]:
        return [Term(SquaredL2(_PULL), u - answer, name=name)]

    return Stage(terms, answer, data_weight, hidden, fitted=answer, needs_data=floor is None)


def _answer(context: Context, index: int, level: float) -> Tensor:
    """For one image, whose noise is made as strong as ``level`` says."""
    assert context.blur is not None
    image, (kernel, boundary, clipped, _) = context.image[index], context.blur
    if image.amin() == image.amax():  # the network has a faint bias
        return context.start[index]
    sensor, error = _error(context.noise[index], len(image), level)
    lost = None if context.observed is None else ~context.observed[index]
    variance, image = relative_variance(sensor, image), image - context.noise[index].background
    seen = Seen(image, _own(lost), _own(None if clipped is None else clipped[index]), variance)
    if kernel.ndim == 2 and (len(image) == 1 or len(image) == 3 and togetherness(image, sensor) > 0.5):
        return deblurred(seen, kernel, boundary, error)
    error = error._replace(
        spectrum=error.spectrum.mean(0, keepdims=True), model_error=error.model_error / len(image) ** 0.5
    )
    kernels = np.broadcast_to(kernel, (len(image), *kernel.shape[-2:]))
    return torch.cat([deblurred(_channel(seen, c), own, boundary, error) for c, own in enumerate(kernels)])


def _own(marks: Tensor | None) -> Tensor | None:
    """Other images of the batch may be the only ones with such pixels."""
    return marks if marks is not None and marks.any() else None


def _channel(seen: Seen, index: int) -> Seen:
    return Seen(*(part if part is None or len(part) == 1 else part[index : index + 1] for part in seen))  # type: ignore[arg-type]


def _error(noise: Noise, channels: int, level: float) -> tuple[Sensor, Error]:
    white = np.ones((channels, 64))
    if not (noise.sigma and noise.level):
        return Sensor(level), Error(level**2 * white, 0.0)
    factor, model_error = level / noise.level, noise.traits.model_error
    sensor = as_sensor(noise.of_sensor)
    spectrum = white if sensor.spectrum is None else np.array(sensor.spectrum)
    return sensor, Error((_TOLD * factor * sensor.sigma * sensor.margin) ** 2 * spectrum, factor * model_error)
