"""Restore one file: whole if it fits in memory, and in tiles if not."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from recon.app.files.estimates import describe_psfs, save_psfs, with_estimates
from recon.app.files.gpus import gpu_budget, is_out_of_memory
from recon.app.files.plan import FilePair
from recon.app.restoration import Report, Restoration, count_set_aside, describe, encode
from recon.app.tiles import TileJob, restore_in_tiles
from recon.app.tiles.grid import tiles_fit, window_bytes
from recon.app.tiles.state import State, discard_finished_state
from recon.io.atomic import check_writable
from recon.io.formats import SUFFIXES, sniff
from recon.io.image import (
    Image,
    Source,
    colours,
    crop,
    extras,
    planes,
    scaled,
    spatial_shape,
    split,
    stored_bytes,
    warn_clipped,
)
from recon.io.limits import MAX_PIXELS, gigabytes, memory
from recon.io.read import open_image
from recon.io.write import FLAT, check_format, write_source

_COPIES_TO_ENCODE = 4  # of the whole image, for a format that is not written by region


@dataclass(frozen=True)
class Settings:
    restoration: Restoration
    layout: str | None = None
    max_pixels: int = MAX_PIXELS
    as_float: bool = False
    overwrite: bool = False
    tile: int | None = None  # None: if needed; 0: never
    halo: int | None = None
    psf_target: Path | None = None
    memory: int | None = None
    gpu_memory: int | None = None  # for each solve on a worker; None: ask this machine


@dataclass(frozen=True)
class FileSummary:
    line: str
    notices: list[str]


class NeedsTiles(Exception):
    """The file is too large for the one worker that was given it."""


def restore_file(
    pair: FilePair, settings: Settings, report: Report | None = None, client: Any = None, may_tile: bool = True
) -> FileSummary:
    """Restore ``pair.source`` into ``pair.target``. Tiles run on ``client`` if there is one."""
    if not may_tile and not settings.overwrite and pair.target.exists() and sniff(pair.target):
        return FileSummary("finished by a worker that was then lost", [])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        summary = _restore(pair, settings, report, client, may_tile)
    return FileSummary(summary, list(dict.fromkeys(str(warning.message) for warning in caught)))


def _restore(pair: FilePair, settings: Settings, report: Report | None, client: Any, may_tile: bool) -> str:
    source = open_image(pair.source, settings.layout, settings.max_pixels)
    restoration = settings.restoration.fitted(source.header).with_blanks(source)
    header = restoration.output_header(source.header, settings.as_float)
    format = SUFFIXES.get(pair.target.suffix.lower()) or sniff(pair.source) or "TIFF"
    check_writable(pair.target)
    check_format(pair.target, header, format)
    if settings.as_float and format in FLAT:
        raise ValueError(f"{format} cannot hold floats; with --float write a .tif file, or add --format tif")

    total, free = memory()
    budget = settings.memory or min(total // 2, free)
    unavoidable = source.overhead + _COPIES_TO_ENCODE * stored_bytes(header) * (format in FLAT)
    needed = (
        unavoidable + 2 * stored_bytes(header) + restoration.bytes_needed(source.header, spatial_shape(source.header))
    )
    if unavoidable > free:
        raise ValueError(
            f"reading and writing this file takes {gigabytes(unavoidable)} of memory even in tiles, and "
            f"{gigabytes(free)} is free; use tiled TIFF or Zarr for both, which are handled by region"
        )
    if settings.tile == 0 and needed > (settings.memory or free):
        raise ValueError(
            f"the whole image needs about {gigabytes(needed)} of memory and {gigabytes(settings.memory or free)} is "
            "available; leave out --tile 0 to restore it in tiles"
        )

    if restoration.is_blind:
        job = TileJob(pair.source.absolute(), pair.target.absolute(), restoration, settings.layout, settings.as_float)
        state = State(job, settings.tile, settings.halo)
        restoration = with_estimates(state, settings.psf_target, report, on_head=client is not None)
    tiles = TileJob(pair.source.absolute(), pair.target.absolute(), restoration, settings.layout, settings.as_float)
    state = State(tiles, settings.tile, settings.halo)
    # A file only comes with a client once a worker has found it too large.
    tiled = needed > budget or client is not None or state.is_resumable()
    tiled = tiled if settings.tile is None else bool(settings.tile)
    solve = restoration.bytes_needed(source.header, spatial_shape(source.header))
    on_gpu = settings.gpu_memory or (None if client else gpu_budget(restoration.options.get("device"), None))
    if on_gpu is not None and settings.tile is None:
        tiled, budget = tiled or solve > on_gpu, min(budget, on_gpu)
    while True:
        if tiled and not may_tile:
            raise NeedsTiles
        try:
            if tiled:
                result, summary = restore_in_tiles(
                    tiles, state, source.header, header, budget, settings.overwrite, report, client
                )
            else:
                result, summary = _restore_whole(source.read(), header, restoration, report)
            break
        except RuntimeError as error:
            if settings.tile is not None or not is_out_of_memory(error):
                raise
            failed = solve if state.grid is None else window_bytes(source.header, restoration, state.grid)
            tiled, budget = True, min(budget, failed) // 2
            if not tiles_fit(source.header, restoration, settings.halo, budget):
                raise
        state.discard()
        warnings.warn("the GPU ran out of memory, so the image was begun again in smaller tiles", stacklevel=1)
    write_source(pair.target, result, format, settings.overwrite)
    discard_finished_state(pair.target)
    if settings.psf_target is not None:
        save_psfs(settings.psf_target, restoration.kernels, source.header, settings.overwrite)
    if restoration.is_blind:
        summary += f", {describe_psfs(restoration.kernels)}"
    if "spacing" in restoration.options:
        summary += ", spacing " + ":".join(f"{step:.3g}" for step in restoration.options["spacing"])
    return summary


def _restore_whole(image: Image, header: Image, restoration: Restoration, report: Report | None) -> tuple[Source, str]:
    samples = np.empty((*header.extent, colours(header) + extras(header)), header.pixels.dtype)
    regions, zoom = list(planes(image)), restoration.zoom(image)
    done, clipped, aside = 0, 0, np.zeros(4, int)
    weights, sigmas, noises, iterations, errors = [], [], [], [], []

    def report_plane(share: float, detail: str) -> None:
        if report is not None:
            report((done + share) / len(regions), detail)

    for region in regions:
        plane = crop(image, region)
        values = restoration.values(plane, image, window := [[part] for part in region])
        result = restoration.for_plane(image, region).solve(values, image, report_plane)
        aside += count_set_aside(result, plane)
        finished = restoration.finished(result.image, plane, image, window)
        samples[scaled(region, zoom)], count = encode(finished, plane, header)
        done, clipped = done + 1, clipped + count
        weights.append(result.weight)
        sigmas.append(result.sigma)
        noises.append(str(result.noise))
        iterations.append(result.iterations)
        if not result.converged:
            errors.append(result.error)
    warn_clipped(clipped, math.prod(header.pixels.shape))
    if errors:
        warnings.warn(
            f"stopped short of --tol, with an error of about {max(errors):.2g}; raise --max-iter", stacklevel=1
        )
    summary = f"{describe(result.prior, weights, sigmas, noises, aside)}, {max(iterations)} iterations"
    return Source.of(split(header, samples)), summary
