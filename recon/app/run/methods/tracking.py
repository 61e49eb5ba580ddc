"""``track=``: measure a solve after each iteration, on a clock that stops meanwhile."""

import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from recon.app.run.config.schema import Config
from recon.app.run.inputs.cases import Case
from recon.app.run.methods.metrics import score

_MOST_POINTS = 300


class Tracker:
    """A callback, which also calls ``then``. ``reference`` is what the distance is measured to."""

    def __init__(
        self, case: Case, config: Config, reference: np.ndarray | None, then: Callable[[Any], None] | None
    ) -> None:
        self._case, self._config, self._reference, self._then = case, config, reference, then
        self._points: list[dict[str, Any]] = []
        #: The seconds spent here: in all, and before each iteration.
        self.cost, self.cost_before = 0.0, dict[int, float]()
        self._next: int | None = None
        self._origin = time.perf_counter()

    def __call__(self, progress: Any) -> None:
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()  # or the solver's queued work would be counted as ours
        now = time.perf_counter()
        self._next = progress.iteration if self._next is None else self._next + 1  # a resumed solve starts later
        if progress.iteration == self._next:  # a large stack is solved in parts, and the curve is the first's
            point = {
                "iteration": progress.iteration,
                "epochs": progress.epochs,
                "seconds": now - self._origin - self.cost,
            }
            self._points.append(point | self._measure(progress))
            self.cost_before[progress.iteration] = self.cost
        if self._then is not None:
            self._then(progress)
        self.cost += time.perf_counter() - now

    def _measure(self, progress: Any) -> dict[str, float | None]:
        case, wanted, found = self._case, self._config.track, {}
        if "objective" in wanted:
            try:
                found["objective"] = progress.objective()
            except ValueError as error:  # a filter or a denoiser, in this stage at least
                warnings.warn(f"track: {error}", stacklevel=1)
        if {"psnr", "distance"} & set(wanted):
            if progress.primal is None:
                warnings.warn(
                    "track: this stack is solved in parts, so it has no PSNR or distance meanwhile", stacklevel=1
                )
            else:
                image = progress.primal()[0]
                image = image.numpy(force=True) if isinstance(image, torch.Tensor) else image
                image = abs(image) if np.iscomplexobj(image) else image
                if "psnr" in wanted:
                    found["psnr"] = score(case.truth, image, case.axes, self._config.metrics, with_ssim=False)[0]
                if self._reference is not None:
                    left, first = (np.linalg.norm(part - self._reference) for part in (image, case.before))
                    found["distance"] = 20 * math.log10(left / first) if left and first else None
        return {
            name: value if (value := found.get(name)) is not None and math.isfinite(value) else None for name in wanted
        }

    def curves(self) -> dict[str, list[Any]]:
        """A list for each of iteration, epochs, seconds and what is tracked; None where that has no finite value."""
        points = self._points
        kept = np.linspace(0, len(points) - 1, min(len(points), _MOST_POINTS)).round().astype(int)
        return {name: [points[position][name] for position in kept] for name in (points[0] if points else ())}
