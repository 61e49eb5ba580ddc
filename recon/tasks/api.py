"""What the functions of all tasks share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from recon.tasks import forward
from recon.tasks.batches import fit_noise
from recon.tasks.data import Data
from recon.tasks.layout import Layout
from recon.tasks.options import Options


def read(task: str, y: Any, keywords: Mapping[str, Any]) -> tuple[Layout, Options]:
    """The checked image and options of one call."""
    options = Options.of(keywords, task)
    return Layout(y, options.axes, options.device), options


def listed(value: Any, what: str) -> list[Any]:
    if isinstance(value, str) or not (isinstance(value, Sequence) or getattr(value, "ndim", 0) > 0):
        raise TypeError(f"{what} must be a list, or an array with one along its first axis, not {type(value).__name__}")
    if len(value) == 0:
        raise ValueError(f"{what} is empty")
    return list(value)


def estimate_noise(y: Any, axes: str | None = None, *, noise: str = "gaussian") -> Any:
    """The ``sigma`` that the tasks would use: a float, or an array with one for each image of a batch."""
    layout, options = read("denoise", y, {"axes": axes, "noise": noise})
    data = Data.of([layout.images], None, forward.identity(layout.size), options)
    fit_noise(data)
    return layout.report(np.array([model.sigma for model in data.noise]))
