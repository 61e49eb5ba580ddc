"""Calibrate, restore every tile that is not yet on disk, and measure the seams."""

import math
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from recon.app.outcome import Outcome, Tally, counted
from recon.app.restoration import Report, encode, plane_name, stored_as
from recon.app.tiles.calibrate import calibrate, value_range
from recon.app.tiles.grid import Grid, Index, make_grid
from recon.app.tiles.job import TileJob, close_input
from recon.app.tiles.state import Choices, State, is_saved, load_record, mosaic, save_tile
from recon.cluster import spread
from recon.io.image import Image, crop, planes, scaled, spatial_axes, stored_bytes
from recon.io.limits import gigabytes
from recon.tasks.options.keywords import USUAL_TOL
from recon.tasks.stored import editions

Item = TypeVar("Item")

_VISIBLE_SEAM = 1 / 255  # of the range


def restore_in_tiles(
    job: TileJob,
    state: State,
    header: Image,
    output: Image,
    budget: int,
    may_discard: bool,
    report: Report,
    client: Any,
) -> Outcome:
    """Its image is read from disk by region. ``header`` is the input's."""
    try:
        if not (settled := state.resume(may_discard)):
            grid = make_grid(header, job.restoration, state.side, state.halo, budget)
            _check_disk(job.target, stored_bytes(output))
            choices: Choices = {}  # if each tile is a whole plane, it chooses for itself
            stretch = 1.0
            if any(grid.counts[axis] > 1 for axis in spatial_axes(header)):
                choices, stretch = choose_for_planes(job, header, grid, budget, report, client)
            settled = make_grid(header, job.restoration, state.side, state.halo, budget, stretch), choices
            state.start(*settled)
        grid, choices = settled
        job = state.continued
        waiting = [index for index in grid if not is_saved(state.tiles, index)]
        tasks = ((index, choices.get(plane_name(header, grid.region(index)), {})) for index in waiting)
        resumed = len(grid) - len(waiting)
        if waiting and not choices and state.edition != editions.CURRENT:
            warnings.warn("an earlier release began this job; its other planes are measured by this one", stacklevel=1)
        report(resumed / len(grid), f"{resumed} of {len(grid)} tiles")
        for done, _ in enumerate(_each(client, partial(restore_tile, job, grid, state.tiles), tasks), resumed + 1):
            report(done / len(grid), f"{done} of {len(grid)} tiles")
    except Exception:
        if not any(state.folder.glob("*/[0-9]*.npy")):  # there is nothing to resume
            shutil.rmtree(state.folder, ignore_errors=True)
        raise
    finally:
        close_input()
    report(1.0, "writing")
    summary = _review(state.tiles, grid, output, choices, job.restoration.options.get("tol") or USUAL_TOL)
    image = mosaic(state.tiles, grid.enlarged(job.restoration.zoom(header)), output)
    return Outcome(image, summary + f", {counted(resumed, 'tile')} resumed" * bool(resumed))


def restore_tile(job: TileJob, grid: Grid, tiles: Path, task: tuple[Index, dict[str, Any]]) -> None:
    """Solve one tile and save it. Doing so twice, as after the loss of a worker, saves the same again."""
    index, chosen = task
    window, core = grid.window(index)
    image, values = job.read_window(window)
    restoration, zoom = job.restoration, job.restoration.zoom(job.header)
    if restoration.mask is not None and np.isnan(values).all():
        corner = ", ".join(str(part.start) for part in grid.region(index))
        raise ValueError(
            f"the mask leaves no pixel in the tile at ({corner}) or its halo; raise --tile or --halo, with --overwrite"
        )
    if "calibration" in chosen:
        chosen = chosen | {"calibration": chosen["calibration"].within(grid.box(window, spatial_axes(job.header)[-2:]))}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = restoration.for_plane(job.header, grid.region(index)).solve(values, job.header, **chosen)
    record = Tally.record(result, image, core) | {"converged": result.converged}
    original = crop(image, core)
    finished, core = restoration.finished(result.image, image, job.header, window), scaled(core, zoom)
    values = finished.pixels
    samples, clipped = encode(crop(finished, core), original, stored_as(job.header, job.as_float))
    record |= clipped | {"notices": [str(w.message) for w in caught]}
    # This tile's first layer along each axis, and its view of the next tile's: their difference is the seam.
    for axis in spatial_axes(job.header):
        for name, layer in (("first", core[axis].start), ("next", core[axis].stop)):
            if layer < values.shape[axis]:
                record[f"{name}{axis}"] = values[(*core[:axis], layer, *core[axis + 1 :])]
    save_tile(tiles, index, samples, record)


def choose_for_planes(
    job: TileJob, header: Image, grid: Grid, budget: int, report: Report, client: Any
) -> tuple[Choices, float]:
    """The keywords for the tiles of each plane, and the heaviest weight as a multiple of the usual one."""
    ranges: dict[str, tuple[float, float]] = {}
    for done, (region, ends) in enumerate(_each(client, partial(value_range, job), map(grid.region, grid)), 1):
        low, high = ranges.get(name := plane_name(header, region), ends)
        ranges[name] = min(low, ends[0]), max(high, ends[1])
        report(0.0, f"scanning {done} of {len(grid)} tiles")
    report(0.0, "estimating the noise")
    if job.restoration.mask is None:  # a plane may be all blank
        ranges = {name: ends if ends[0] <= ends[1] else (0.0, 0.0) for name, ends in ranges.items()}
    if any(low > high for low, high in ranges.values()):
        raise ValueError("the mask leaves an image or a channel with no pixel")
    tasks = [(plane, ranges[plane_name(header, plane)]) for plane in planes(header)]
    choices, stretches = {}, []
    for (plane, _), (chosen, stretch) in _each(client, partial(calibrate, job, budget), tasks):
        choices[plane_name(header, plane)] = chosen
        stretches.append(stretch)
    return choices, max(stretches)


def _each(client: Any, function: Callable[[Item], Any], items: Iterable[Item]) -> Iterator[tuple[Item, Any]]:
    if client is None:
        yield from ((item, function(item)) for item in items)
        return
    for item, value in spread(client, function, items):
        if isinstance(value, Exception):
            raise value
        yield item, value


def _check_disk(target: Path, size: int) -> None:
    free = shutil.disk_usage(target.parent).free
    if 2 * size > free:
        raise OSError(
            f"the tiles and the output take up to {gigabytes(2 * size)} of disk, and {target.parent} has "
            f"{gigabytes(free)} free; write to another disk"
        )


def _review(tiles: Path, grid: Grid, header: Image, choices: Choices, tol: float) -> str:
    """Give the notices of all tiles, those of earlier runs too, and sum up."""
    unconverged = seam_values = 0
    squares, tally = 0.0, Tally()
    notices: dict[str, None] = {}
    for index in grid:
        record = load_record(tiles, index)
        tally.add(record)
        unconverged += not record["converged"]
        notices |= dict.fromkeys(record["notices"].tolist())
        chosen = choices.get(plane_name(header, grid.region(index)), {})
        scale = chosen["calibration"].scale if "calibration" in chosen else chosen.get("data_range") or 1.0
        for axis, i in enumerate(index):
            if f"next{axis}" in record and i + 1 < grid.counts[axis]:
                neighbour = load_record(tiles, (*index[:axis], i + 1, *index[axis + 1 :]))
                step = (record[f"next{axis}"] - neighbour[f"first{axis}"]) / scale
                squares, seam_values = squares + float(np.nansum(np.square(step))), seam_values + step.size
    if unconverged:
        notices[f"{unconverged} of {len(grid)} tiles stopped short of --tol; raise --max-iter"] = None
    summary = f"{tally.describe(header)}, {counted(len(grid), 'tile')}"
    if choices:
        summary += f" with a halo of {max(grid.halo)}"
    if seam_values:
        seam = math.sqrt(squares / seam_values)
        summary += f", seams {seam:.1e} RMS"
        if seam > _VISIBLE_SEAM:
            cure = "lower --tol" if tol > _VISIBLE_SEAM / 2 else "raise --halo"
            notices[f"tiles differ by {seam:.1e} of the range where they meet, which may show; {cure}"] = None
    for notice in notices:
        warnings.warn(notice, stacklevel=1)
    return summary
