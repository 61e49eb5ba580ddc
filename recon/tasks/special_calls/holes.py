"""Fill holes in the blocks that have any, and leave every other pixel as it is."""

import itertools
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from recon.priors.holes import HoleFrame
from recon.tasks.forward import models
from recon.tasks.inputs.layout import Layout
from recon.tasks.inputs.options import Options
from recon.tasks.objective.morphology import near
from recon.tasks.result import Result
from recon.tasks.steps.call import Call
from recon.tasks.steps.report import choices, weights_of

_MARGIN, _BLOCK = 12, 5  # pixels of picture around a hole, and a block's side in halos
_MOSTLY = 0.5  # of the pixels
Slices = tuple[slice, ...]


def pose_holes(layout: Layout, options: Options, damaged: Tensor) -> Call:
    """The call for the whole image."""
    if options.calibrations is None and (share := float(damaged.float().mean())) > _MOSTLY:
        warnings.warn(
            f"the holes cover {share:.0%} of the picture, which will be repainted; if the file marks the damage as "
            "black or transparent, give it as --mask (mask=) instead",
            stacklevel=4,
        )
    options = replace(options, prior=HoleFrame()) if options.prior == "auto" else options
    return Call(layout, models.identity(layout.size), options, observed=~damaged)


def fill_holes(layout: Layout, options: Options, damaged: Tensor) -> Result:
    """``damaged`` is shaped like ``layout.images``. All blocks share the noise model and the weight of their image."""
    whole, images = pose_holes(layout, options, damaged), layout.images
    blocks, axes = _blocks(damaged), "BC" + "ZYX"[-layout.ndim :]
    in_one_piece = options.request is not None or options.reference is not None or options.differentiable
    if in_one_piece or len(blocks) * images[0, 0][blocks[0][1]].numel() >= images[:, 0].numel():
        result = whole.run()
        kept, made = (layout.tracked(x, layout.companion(x, "the image")) for x in (layout.given, result.image))
        return replace(result, image=layout.export(made.where(damaged, kept if options.differentiable else images)))

    calibrations, capture = whole.measure()
    posed = whole.pose(calibrations, capture)
    weights, owners = weights_of(posed), [index for index, *_ in blocks]
    own = [calibrations[index].within(_box(window, layout.size)) for index, window, _ in blocks]
    values, marks = (
        torch.stack([x[index][(slice(None), *window)] for index, window, _ in blocks]) for x in (images, damaged)
    )
    chosen = replace(whole.options, calibrations=own, weight=weights[owners].squeeze(), strength=1.0)
    result, filled = pose_holes(Layout(values, axes), chosen, marks).run(), images.clone()
    for (index, window, core), block in zip(blocks, result.image.where(marks, values), strict=True):
        filled[index][(slice(None), *window)][(slice(None), *core)] = block[(slice(None), *core)]
    return replace(result, image=layout.export(filled), **choices(layout, posed))


def _box(window: Slices, size: tuple[int, ...]) -> tuple[float, float, float, float]:
    (rows, columns), (height, width) = window[-2:], size[-2:]
    return rows.start / height, rows.stop / height, columns.start / width, columns.stop / width


def _blocks(damaged: Tensor) -> list[tuple[int, Slices, Slices]]:
    """The image, the window and the core within it of each block with a hole; if there is none, of any one block.

    A window reaches across the widest hole, and all have one size.
    """
    size, reach, intact = damaged.shape[2:], 4, ~damaged.any(1, keepdim=True)
    while reach < max(size) and not near(intact, [reach] * len(size)).all():
        reach *= 2
    halo, cuts = _MARGIN + reach, []
    for length in size:
        side = min((_BLOCK + 2) * halo, length)
        starts = range(0, length, _BLOCK * halo) if side < length else [0]
        corners = (min(max(start - halo, 0), length - side) for start in starts)
        stops = [*starts[1:], length]
        cuts.append([(slice(c, c + side), slice(a - c, b - c)) for c, a, b in zip(corners, starts, stops, strict=True)])
    grid: list[Any] = [
        (index, *zip(*parts, strict=True)) for index in range(len(intact)) for parts in itertools.product(*cuts)
    ]
    marks = ~intact[:, 0].cpu().numpy()
    return [block for block in grid if marks[block[0]][block[1]][block[2]].any()] or grid[:1]
