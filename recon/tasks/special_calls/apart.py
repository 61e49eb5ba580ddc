"""Restore each image of a batch with a model of its own, such as its own PSF."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from recon.priors import choose_prior
from recon.tasks.inputs import tracking
from recon.tasks.inputs.layout import Layout
from recon.tasks.inputs.options import Options, per_image, per_prior
from recon.tasks.result import CUT_SHORT, Result, SetAside
from recon.tasks.steps.report import names_of
from recon.tasks.stored.checkpoints import check_one_solve


def run_each(
    layout: Layout, options: Options, restore: Callable[[int, Layout, Options], Result], size: tuple[int, ...]
) -> Result:
    """The results have ``size``. After a stop, the remaining images get one iteration."""
    check_one_solve(options.solver, len(layout.images))
    results: list[Result] = []
    images = (tracking.frames(layout, options, None) or [layout.images])[0]
    for index, own in enumerate(_own_options(layout, options, size)):
        own = replace(own, max_iter=1) if any(result.status in CUT_SHORT for result in results) else own
        results.append(restore(index, Layout(images[index : index + 1], "BC" + "ZYX"[-layout.ndim :]), own))
    worst = max(results, key=lambda result: (result.status in CUT_SHORT, not result.converged, result.iterations))
    return replace(
        worst,
        image=layout.export(torch.cat([result.image for result in results])),
        weight=np.concatenate([result.weight for result in results]),
        sigma=None if worst.sigma is None else np.concatenate([result.sigma for result in results]),
        prior=names_of(result.prior for result in results),
        error=max(result.error for result in results),
        noise=tuple(result.noise[0] for result in results),
        set_aside=_set_aside(layout, [result.set_aside for result in results]),
    )


def _own_options(layout: Layout, options: Options, size: tuple[int, ...]) -> list[Options]:
    count = len(layout.images)
    rows: dict[str, Any] = {}
    for name in ("sigma", "gain", "background", "data_range"):
        if not isinstance(value := getattr(options, name), str | None):
            rows[name] = per_image(value, name, count)
    if options.weight is not None:
        prior = choose_prior(options.prior)
        rows["weight"] = per_prior(options.weight, [part.name for part in prior.parts], count)
        if (factors := tracking.weight_factors(options, prior, layout.images)) is not None:
            rows["weight"] = torch.from_numpy(rows["weight"]).to(factors) * factors
    if not isinstance(options.noise, str):
        rows["noise"] = options.noise_models(count)
    if options.calibrations is not None:
        rows["calibrations"] = options.calibrations
    if isinstance(options.bars, torch.Tensor):
        rows["bars"] = options.bars
    if options.mask is not None:
        rows["mask"] = layout.mask(options.mask)
    if options.reference is not None:
        rows["reference"] = layout.companion(options.reference, "the reference", size)
    return [replace(options, **{name: row[i : i + 1] for name, row in rows.items()}) for i in range(count)]


def _set_aside(layout: Layout, parts: list[SetAside]) -> SetAside:
    if all(part.where is None for part in parts):
        return SetAside()
    none = torch.zeros_like(layout.images[:1], dtype=torch.uint8)
    levels = np.array([np.nan if part.saturation is None else part.saturation[0] for part in parts])
    return SetAside(
        masked=sum(part.masked for part in parts),
        hot=sum(part.hot for part in parts),
        clipped=sum(part.clipped for part in parts),
        saturation=None if np.isnan(levels).all() else levels,
        where=layout.export(torch.cat([none if part.where is None else part.where for part in parts]), torch.uint8),
    )
