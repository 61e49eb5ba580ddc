"""One call of a task, from checked inputs to its ``Result``."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from recon.estimate import srgb
from recon.estimate.calibrate import Settings, calibrate, calibrated
from recon.estimate.calibration import Calibration
from recon.estimate.capture import Capture
from recon.kernels.sharing import sharing
from recon.priors import Learned
from recon.priors.learned import own_weights
from recon.tasks.forward.models import Forward
from recon.tasks.inputs.blank import Blank
from recon.tasks.inputs.given import capture_of
from recon.tasks.inputs.layout import Layout
from recon.tasks.inputs.light import in_linear_light
from recon.tasks.inputs.options import Options
from recon.tasks.objective.model import Model, has_filter
from recon.tasks.result import Result
from recon.tasks.steps import pose
from recon.tasks.steps.report import Report
from recon.tasks.steps.solve import solve_all
from recon.tasks.stored.checkpoints import Outdated


class Call:
    """The restoration of ``frames``, by default the layout's own images. Nothing is measured or solved until asked.

    ``capture`` has them as they are restored: without the pixels that are not picture, and in linear light.
    With ``observed``, the other pixels are filled in. ``tracked`` has the frames as autograd knows them.
    """

    def __init__(
        self,
        layout: Layout,
        forward: Forward,
        options: Options,
        frames: list[Tensor] | None = None,
        observed: Tensor | None = None,
        tracked: list[Tensor] | None = None,
    ) -> None:
        self.layout, self.forward = layout, forward
        self._given = capture_of(layout, forward, options, frames, observed, tracked)
        self._blank = Blank.of(self._given, options, forward)
        capture = self._blank.hidden(self._given)
        self.capture, self.options = (
            in_linear_light(capture, options) if options.light == "srgb" else (capture, options)
        )
        self._report = Report(layout, forward, self.options, self._given, self._blank)
        self._prior = self.options.chosen_prior(self._has_network, layout.ndim)

    def run(self, keep: Callable[[Tensor], None] | None = None) -> Result:
        """``keep`` gets the whole scenes of each solve, with any margin."""
        with sharing():
            calibrations, capture = self.measure()
            models = self.pose(calibrations, capture)
            try:
                solved = solve_all(models, self.options, self._given, self._report.exported, keep)
            except Outdated:  # an earlier release's checkpoint: measure anew, after which it serves as a warm start
                self.options = replace(self.options, calibrations=None)
                return self.run(keep)
            return self._report.result(capture, models, solved)

    @sharing()
    def measure(self, ends: np.ndarray | None = None) -> tuple[list[Calibration], Capture]:
        """As ``calibrate`` does, unless the call was given its calibrations."""
        options = self.options
        if options.calibrations is not None:
            return list(options.calibrations), calibrated(self.capture, options.calibrations)
        if ends is not None and options.light == "srgb":
            ends = srgb.decoded(torch.from_numpy(ends)).numpy()
        calibrations, capture = calibrate(self.capture, self.settings, ends)
        psf = tuple(map(tuple, capture.blurs[0].kernel.tolist())) if options.psf_is_estimate else None
        return [replace(one, psf=psf, blanks=self._blank.sought) for one in calibrations], capture

    def pose(self, calibrations: list[Calibration], capture: Capture) -> list[Model]:
        """A model for each run of images that can share a solve."""
        return pose.models(capture, calibrations, self.forward, self._prior, self.options, self.layout)

    @property
    def settings(self) -> Settings:
        """What there is to measure."""
        forward, prior = self.forward, self._prior
        is_learned = any(isinstance(part, Learned) for part in prior.parts) and own_weights(prior) is None
        return replace(
            self.options.settings(len(self.capture.frames[0]), has_filter(prior)),
            centred=forward.keeps_constants,
            offers_network=is_learned and forward.is_plane_blur and max(forward.widths) > 1,
            finds_components=has_filter(prior) and (forward.is_identity or forward.enlarges),
        )

    @property
    def _has_network(self) -> bool:
        return self.forward.enlarges or self.forward.is_plane_blur or self._blank.is_denoising
