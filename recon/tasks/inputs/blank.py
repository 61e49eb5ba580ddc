"""The pixels of a call that are not picture: marks for no data, a flat ground, and bars. The result keeps them."""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from recon.estimate.bars import find_bars
from recon.estimate.capture import Capture
from recon.estimate.ground import find_ground
from recon.estimate.no_data import find_no_data
from recon.tasks.forward.models import Forward
from recon.tasks.inputs.options import Options


class Blank(NamedTuple):
    """Masks shaped like a frame, or None for no pixel."""

    no_data: Tensor | None
    ground: Tensor | None
    bars: Tensor | None
    is_denoising: bool
    #: Which of "no_data" and "ground" were looked for.
    sought: tuple[str, ...]

    @classmethod
    def of(cls, given: Capture, options: Options, forward: Forward) -> "Blank":
        sought = _sought(options) if forward.keeps_constants else ()
        is_denoising = forward.is_identity and not given.fills
        no_data = _union(*map(find_no_data, given.frames)) if "no_data" in sought else None
        has_ground = "ground" in sought and is_denoising and options.mask is None
        bars = bars_in(_without(given.frames, no_data), options) if given.blurs and not given.is_sampled else None
        return cls(no_data, find_ground(given.frames[0]) if has_ground else None, bars, is_denoising, sought)

    def hidden(self, given: Capture) -> Capture:
        """Without these pixels. Denoising continues the picture over them, which is quicker than to solve for them."""
        frames, tracked = _without(given.frames, self.no_data), given.tracked and _without(given.tracked, self.no_data)
        capture = replace(given, frames=frames, tracked=tracked).without(self.bars)
        if (marks := _union(self.no_data, self.ground)) is None:
            return capture
        # A channel that has nothing else is solved as a constant one.
        marks = marks & ~marks.flatten(2).all(2).view(*marks.shape[:2], *(1,) * (marks.ndim - 2))
        return replace(capture, blank=marks) if self.is_denoising else capture.without(marks)

    def restored(self, result: Tensor, given: Capture, forward: Forward) -> Tensor:
        """With these pixels as they were given. A mark that the caller has masked is to be filled."""
        if (marks := _union(self.no_data, self.ground, self.bars)) is None:
            return result
        marks = marks if given.observed is None else marks & given.observed
        return result.where(~forward.enlarge(marks), forward.enlarge(given.frames[0]))


def bars_in(frames: list[Tensor], options: Options) -> Tensor | None:
    """The bars around blurred frames. A caller who masks has seen to them."""
    if isinstance(options.bars, Tensor):
        return options.bars
    if not options.bars or options.mask is not None or not options.judges_pixels:
        return None
    found = [find_bars(frame) for frame in frames]
    return None if any(bars is None for bars in found) else reduce(torch.logical_and, found)  # type: ignore[arg-type]


def _without(frames: list[Tensor], no_data: Tensor | None) -> list[Tensor]:
    """The marks would overflow."""
    return frames if no_data is None else [frame.masked_fill(no_data, 0) for frame in frames]


def _sought(options: Options) -> tuple[str, ...]:
    """A noise that is named lies on the ground too, and with a given weight it states a problem on all pixels."""
    if options.calibrations is not None:
        return options.calibrations[0].blanks
    return ("no_data", "ground") if options.judges_pixels else ("no_data",) if options.weight is None else ()


def _union(*masks: Tensor | None) -> Tensor | None:
    found = [mask for mask in masks if mask is not None]
    return reduce(torch.logical_or, found) if found else None
