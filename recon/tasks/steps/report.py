"""The last step: from the solved models to the caller's ``Result``."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.estimate import srgb
from recon.estimate.calibration import Calibration
from recon.estimate.capture import Capture
from recon.estimate.clipping import ends_of
from recon.estimate.ranges import extremes
from recon.noise.base import spread
from recon.tasks.forward.models import Forward
from recon.tasks.inputs.blank import Blank
from recon.tasks.inputs.layout import Layout
from recon.tasks.inputs.options import Options
from recon.tasks.objective.model import Model
from recon.tasks.result import CUT_SHORT, Result, SetAside, Unconverged
from recon.tasks.stored.checkpoints import Solved


@dataclass(frozen=True)
class Report:
    """It undoes what ``Call`` did to the image that was ``given``."""

    layout: Layout
    forward: Forward
    options: Options
    given: Capture
    blank: Blank

    def result(self, capture: Capture, models: list[Model], solved: list[Solved]) -> Result:
        """``capture`` is as it was measured, and each model's scene is in its units."""
        calibrations = [one for model in models for one in model.calibrations]
        slowest = max(reversed(solved), key=lambda one: one.iterations)
        status, error = _status(one.status for one in solved), max(float(one.error) for one in solved)
        self._warn(status, slowest.iterations, error)
        return Result(
            image=self.exported(self._image(capture, calibrations, models, solved)),
            prior=names_of(model.prior.name for model in models),
            iterations=slowest.iterations,
            converged=status == "converged",
            status=status,
            error=error,
            certified=all(one.certified for one in solved) and not self.options.psf_is_estimate,
            history=slowest.history,
            set_aside=self._set_aside(capture, calibrations),
            **choices(self.layout, models),
        )

    def exported(self, image: Tensor) -> Any:
        """In the caller's coding and layout, and with the pixels that are not picture."""
        image = srgb.encoded(image) if self.options.light == "srgb" else image
        return self.layout.export(self.blank.restored(image, self.given, self.forward))

    def _image(
        self, capture: Capture, calibrations: list[Calibration], models: list[Model], solved: list[Solved]
    ) -> Tensor:
        image = solved[0].scene if len(solved) == 1 else torch.cat([one.scene for one in solved])
        low, high = ends = ends_of([one.noise for one in calibrations])
        if self.blank.is_denoising and not np.isinf(ends).all():
            # Undoing the bias of clipped noise must not take the image past its ends, unless the data go there.
            least, most = extremes(capture.frames[:1], capture.observed)
            image = _clamped(image, np.array([np.minimum(low, least), np.maximum(high, most)]))
        image = _clamped(image, np.concatenate([model.bounds_in_units for model in models], 1))
        printed = capture.outliers.printed  # after the blur
        return image if printed is None else image.where(~printed, capture.frames[0])

    def _warn(self, status: str, iterations: int, error: float) -> None:
        if status not in ("converged", *CUT_SHORT) and self.options.engine()["max_iter"] is None:
            message = f"the solve ended as {status!r} after {iterations} iterations"
            message += f", with an error of about {error:.2g}" * math.isfinite(error)
            warnings.warn(f"{message}; raise tol or max_iter", Unconverged, stacklevel=5)
        if status == "interrupted":
            message = "Ctrl-C stopped this solve, so the result is unfinished"
            warnings.warn(f"{message}; result.status says so, for a loop to test", Unconverged, stacklevel=5)

    def _set_aside(self, capture: Capture, calibrations: list[Calibration]) -> SetAside:
        hot, clipped, printed = capture.outliers
        observed = capture.without(printed).without(self.blank.no_data).observed
        masked = None if observed is None or capture.fills else ~observed
        marks = masked, hot, None if clipped is None else torch.stack(clipped).any(0)
        if all(mark is None for mark in marks):
            return SetAside()
        codes = torch.zeros_like(capture.frames[0], dtype=torch.uint8)
        for code, mark in enumerate(marks, 1):
            if mark is not None:
                codes.masked_fill_(mark, code)
        masked_count, hot_count, clipped_count = (0 if mark is None else int(mark.sum()) for mark in marks)
        levels = torch.from_numpy(np.array([one.saturation for one in calibrations], float))  # NaN for None
        levels = srgb.encoded(levels) if self.options.light == "srgb" else levels
        level = None if clipped is None else self.layout.report(levels.numpy())
        return SetAside(masked_count, hot_count, clipped_count, level, self.layout.export(codes, torch.uint8))


def choices(layout: Layout, models: list[Model]) -> dict[str, Any]:
    """The ``weight``, ``sigma`` and ``noise`` of a ``Result``."""
    weights, noise = weights_of(models), [one.noise for model in models for one in model.calibrations]
    return {
        "weight": layout.report(weights[:, 0] if weights.shape[1] == 1 else weights),
        "sigma": None if noise[0].sigma is None else layout.report(np.array([one.sigma for one in noise])),
        "noise": tuple(noise) if layout.batched else noise[0],
    }


def weights_of(models: list[Model]) -> np.ndarray:
    return np.concatenate([model.weights for model in models])


def names_of(priors: Iterable[str]) -> str:
    """The images of a batch may have had different ones."""
    return " and ".join(sorted(set(priors)))


def _status(each: Iterable[str]) -> str:
    """What cut the call short, or else the last failure."""
    failures = [status for status in each if status != "converged"]
    return next((status for status in failures if status in CUT_SHORT), failures[-1] if failures else "converged")


def _clamped(image: Tensor, bounds: np.ndarray) -> Tensor:
    if np.isinf(bounds).all():
        return image
    return image.clamp_min_(spread(bounds[0], image)).clamp_max_(spread(bounds[1], image))
