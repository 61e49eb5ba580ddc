"""Restore one file: whole if it fits in memory, and in tiles if not."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from recon.app.files.estimates import describe_psfs, save_psfs, with_estimates
from recon.app.files.gpus import gpu_budget
from recon.app.files.in_memory import Crop, as_part, as_whole, crop_region, restore_planes
from recon.app.files.plan import FilePair
from recon.app.files.report import section
from recon.app.files.series import gathered
from recon.app.outcome import Outcome
from recon.app.restoration import Report, Restoration
from recon.app.tiles import TileJob, restore_in_tiles
from recon.app.tiles.grid import tiles_fit, window_bytes
from recon.app.tiles.state import State, discard_finished_state
from recon.io.atomic import check_writable, claimed
from recon.io.formats import SUFFIXES, sniff, suffix_of
from recon.io.image import Image, Source, spatial_axes, spatial_shape, stored_bytes
from recon.io.limits import MAX_PIXELS, gigabytes, memory
from recon.io.read import open_image
from recon.io.write import AT_ONCE, FLAT, check_format, write_source
from recon.kernels.memory import is_out_of_memory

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
    crop: Crop | None = None
    psf_target: Path | None = None
    pictured: frozenset[Path] = frozenset()  # the inputs that a report shows
    memory: int | None = None
    gpu_memory: int | None = None  # for each solve on a worker; None: ask this machine


@dataclass(frozen=True)
class FileSummary:
    line: str
    notices: list[str]
    sections: list[dict[str, Any]] = field(default_factory=list)  # for a report, one for each series


class NeedsTiles(Exception):
    """The file is too large for the one worker that was given it."""


def restore_file(
    pair: FilePair, settings: Settings, report: Report | None = None, client: Any = None, may_tile: bool = True
) -> FileSummary:
    """Restore ``pair.source`` into ``pair.target``. Tiles run on ``client`` if there is one."""
    check_writable(pair.target)
    with claimed(pair.target), warnings.catch_warnings(record=True) as caught:
        if not settings.overwrite and pair.target.exists() and sniff(pair.target):
            if may_tile:
                raise FileExistsError(f"another command has made {pair.target} meanwhile; --overwrite replaces it")
            return FileSummary("finished by a worker that was then lost", [])
        warnings.simplefilter("always", UserWarning)
        job = _Job(settings, report or (lambda share, detail: None), client, may_tile)
        line = job.restore_all(pair)
    return FileSummary(line, list(dict.fromkeys(str(warning.message) for warning in caught)), job.sections)


def earlier_summary(pair: FilePair, settings: Settings) -> FileSummary:
    """For a report on a file that an earlier command restored. If that had other flags, it gets no pictures."""
    sections = []
    if pair.source.absolute() in settings.pictured:
        with warnings.catch_warnings(action="ignore"), suppress(ValueError, OSError):
            source = open_image(pair.source, settings.layout, settings.max_pixels)
            restoration, result = settings.restoration.fitted(source.header), open_image(pair.target, settings.layout)
            region = None if settings.crop is None else crop_region(source.header, settings.crop)
            if result.header.pixels.shape == restoration.output_header(source.header, False, region).pixels.shape:
                shown = replace(restoration, kernels=()) if restoration.is_blind else restoration
                sections.append(section(source, region, Outcome(result, ""), shown))
    return FileSummary("restored by an earlier command, whose notes are not kept", [], sections)


@dataclass(frozen=True)
class _Job:
    settings: Settings
    report: Report
    client: Any
    may_tile: bool
    sections: list[dict[str, Any]] = field(default_factory=list)

    def restore_all(self, pair: FilePair) -> str:
        settings = self.settings
        first = open_image(pair.source, settings.layout, settings.max_pixels, 0)
        format = SUFFIXES.get(suffix_of(pair.target)) or sniff(pair.source) or "TIFF"
        if first.count == 1 or format != "TIFF" or settings.psf_target is not None:
            if first.count > 1:
                cure = "a .tif file takes them all" if format != "TIFF" else "leave out --save-psf to restore them all"
                warnings.warn(
                    f"the file holds {first.count} separate images; only the first is read; {cure}", stacklevel=1
                )
            return self._restore(pair, first, 0, format)
        each, lines = replace(self, settings=replace(settings, overwrite=True)), []
        with gathered(pair.target, first.count, settings.overwrite) as parts:
            for series, part in enumerate(parts):
                source = open_image(pair.source, settings.layout, settings.max_pixels, series) if series else first
                lines.append(each._restore(FilePair(pair.source, part), source, series, format))
        return f"{len(lines)} series; the first: {lines[0]}"

    def _restore(self, pair: FilePair, source: Source, series: int, format: str) -> str:
        settings = self.settings
        restoration = settings.restoration.fitted(source.header)
        region = None if settings.crop is None else crop_region(source.header, settings.crop)
        output = restoration.output_header(source.header, settings.as_float, region)
        check_writable(pair.target)
        check_format(pair.target, output, format)
        if settings.as_float and format in FLAT:
            raise ValueError(f"{format} cannot hold floats; with --float write a .tif file, or add --format tif")
        budget, fits = self._memory(source, output, restoration, format)

        restoration = restoration.with_blanks(source)
        job = TileJob(
            pair.source.absolute(), pair.target.absolute(), restoration, settings.layout, settings.as_float, series
        )
        if restoration.is_blind:
            state = State(job, settings.tile, settings.halo)
            restoration = with_estimates(state, settings.psf_target, self.report, on_head=self.client is not None)
            job = replace(job, restoration=restoration)
            if settings.psf_target is not None:  # first, since a job counts as done once its image is there
                save_psfs(settings.psf_target, restoration.kernels, source.header, settings.overwrite)
        if region is None:
            outcome = self._solve(job, source, output, budget, fits)
        else:
            part = as_part(job, region, settings.halo, budget, self.report)
            outcome = restore_planes(source, output, restoration, part, self.report)
        write_source(pair.target, outcome.image, format, settings.overwrite)
        if pair.source.absolute() in settings.pictured:
            self.sections.append(section(source, region, outcome, restoration))
        discard_finished_state(pair.target)
        summary = outcome.summary + (f", {describe_psfs(restoration.kernels)}" if restoration.is_blind else "")
        if "spacing" in restoration.options:
            summary += ", spacing " + ":".join(f"{step:.3g}" for step in restoration.options["spacing"])
        return summary

    def _memory(self, source: Source, output: Image, restoration: Restoration, format: str) -> tuple[int, bool]:
        """The bytes that a solve may take, and whether the image fits in them whole."""
        settings, (total, free), header = self.settings, memory(), source.header
        budget = settings.memory or min(total // 2, free)
        unavoidable = source.overhead + _COPIES_TO_ENCODE * stored_bytes(output) * (format in AT_ONCE)
        shape = tuple(output.extent[axis] // restoration.zoom(header)[axis] for axis in spatial_axes(header))
        needed = unavoidable + 2 * stored_bytes(output) + restoration.bytes_needed(header, shape)
        if unavoidable > free:
            raise ValueError(
                f"reading and writing this file takes {gigabytes(unavoidable)} of memory even in tiles, and "
                f"{gigabytes(free)} is free; use tiled TIFF or Zarr for both, which are handled by region"
            )
        if (settings.tile == 0 or settings.crop) and needed > (settings.memory or free):
            what, cure = (
                ("crop", "take less") if settings.crop else ("whole image", "leave out --tile 0 to restore it in tiles")
            )
            raise ValueError(
                f"the {what} needs about {gigabytes(needed)} of memory and {gigabytes(settings.memory or free)} is "
                f"available; {cure}"
            )
        return budget, needed <= budget

    def _solve(self, job: TileJob, source: Source, output: Image, budget: int, fits: bool) -> Outcome:
        settings, client, header, restoration = self.settings, self.client, source.header, job.restoration
        state = State(job, settings.tile, settings.halo)
        # A file only comes with a client once a worker has found it too large.
        tiled = not fits or client is not None or state.is_resumable()
        tiled = tiled if settings.tile is None else bool(settings.tile)
        solve = restoration.bytes_needed(header, spatial_shape(header))
        on_gpu = settings.gpu_memory or (None if client else gpu_budget(restoration.options.get("device"), None))
        if on_gpu is not None and settings.tile is None:
            tiled, budget = tiled or solve > on_gpu, min(budget, on_gpu)
        while True:
            if tiled and not self.may_tile:
                raise NeedsTiles
            try:
                if tiled:
                    return restore_in_tiles(job, state, header, output, budget, settings.overwrite, self.report, client)
                return restore_planes(Source.of(source.read()), output, restoration, as_whole, self.report)
            except RuntimeError as error:
                if settings.tile is not None or not is_out_of_memory(error):
                    raise
                failed = solve if state.grid is None else window_bytes(header, restoration, state.grid)
                tiled, budget = True, min(budget, failed) // 2
                if not tiles_fit(header, restoration, settings.halo, budget):
                    raise
            state.discard()
            warnings.warn("the GPU ran out of memory, so the image was begun again in smaller tiles", stacklevel=1)
