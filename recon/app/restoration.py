"""The bridge from a file's pixels to a task: one plane or volume at a time."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import recon
from recon.app.blanks import Blanks, off_the_mark
from recon.app.masks import Mask
from recon.app.psfs import PsfSource
from recon.app.startup import load_solver
from recon.io.acquisition import native_for_floats
from recon.io.enlarge import enlarged, interpolated, repeated
from recon.io.image import (
    Image,
    Region,
    Source,
    Window,
    check_finite,
    colours,
    full_scale,
    join,
    planes,
    quantise,
    spatial_axes,
    spatial_shape,
)
from recon.io.mat import split_choice
from recon.io.tiff_tags import no_data_value
from recon.tasks.options.files import AUTO, File, MaskFile, PsfFile
from recon.tasks.options.keywords import OPTIONS, USUAL_TOL, WIDEST_PSF
from recon.tasks.options.tasks import TASKS
from recon.tasks.result import Unconverged

if TYPE_CHECKING:
    from recon.noise import Noise
    from recon.priors.base import Footprint
    from recon.tasks.inputs.options import Options
    from recon.tasks.restorations.base import BaseImaging
    from recon.tasks.steps.call import Call

Report = Callable[[float, str], None]  # takes the share that is done, and a few words


@dataclass(frozen=True)
class Restoration:
    """A task with its own ``arguments``, and the ``options`` that were given."""

    task: str
    arguments: dict[str, Any]
    options: dict[str, Any]
    mask: Mask | None = None
    blanks: Blanks | None = None
    #: Where the PSF comes from, and once ``fitted``, the PSF of each channel or colour, or one for all.
    psf: PsfSource | None = None
    kernels: tuple[np.ndarray, ...] = ()
    #: If each plane has its own PSF, as with ``--psf auto``, those by the plane's name.
    estimates: Mapping[str, np.ndarray] = field(default_factory=dict)
    #: The flags as they were typed, with a ``Path`` for each file.
    flags: Mapping[str, Any] = field(default_factory=dict)
    #: With ``--noise-from``, the noise of each channel, or one for all.
    noises: tuple["Noise", ...] = ()

    @classmethod
    def of(cls, task: str, flags: Mapping[str, Any]) -> "Restoration":
        """Read the files that the flags name."""
        declared, own = TASKS[task].options, TASKS[task].arguments
        if "holes" in own and ("holes" in flags) == ("mask" in flags):
            raise ValueError("give either --holes, which marks the damage, or --mask, which is zero there")
        given, typed, mask, psf = dict(flags), dict(flags), None, None
        for name, text in flags.items():
            if isinstance(value := declared[name].value, File):
                typed[name] = Path(text).absolute() if value.is_path(text) else text
                if isinstance(value, MaskFile):
                    mask = Mask(name, typed[name])
                    del given[name]
                elif isinstance(value, PsfFile):
                    psf = PsfSource.read(Path(text)) if value.is_path(text) else PsfSource(value.load(text))
                    given[name] = psf.spec or psf.arrays[0]
                    file, choice = split_choice(text)
                    typed |= {name: Path(file).absolute(), "kernel": choice} if choice else {}
                else:
                    given[name] = value.load(text)
        defaults = {name: option.default for name, option in own.items() if option.flag and option.default is not None}
        arguments = defaults | {name: given.pop(name) for name in own if name in given}
        found = cls(task, arguments, given, mask, psf=psf, flags=typed)
        if found.is_blind and given.get("prepare_psf"):
            raise ValueError("--prepare-psf is for a PSF that is given, not for --psf auto")
        if "psf_size" in given and not found.is_blind:
            raise ValueError("--psf-size limits an estimated PSF, so it needs --psf auto")
        return found

    @property
    def is_blind(self) -> bool:
        return self.psf is not None and self.psf.spec == AUTO

    def with_blanks(self, source: Source) -> "Restoration":
        """A blur would spread what is not picture. Only a blurred picture shows where its bars end."""
        with_bars = self.task == "deblur" and self.mask is None and self.checked_options.judges_pixels
        return replace(self, blanks=Blanks.of(source, with_bars, "psf" in TASKS[self.task].arguments))

    def with_weights(self, path: Path) -> "Restoration":
        """The prior holds them, so that workers need not see the file."""
        load_solver()
        from recon.priors.weights import with_weights

        options = self.options | {"prior": with_weights(self.options.get("prior", "auto"), path)}
        return replace(self, options=options, flags={**self.flags, "weights": path.absolute()})

    def with_estimates(self, estimates: Mapping[str, np.ndarray]) -> "Restoration":
        options = {name: value for name, value in self.options.items() if name != "psf_size"}
        return replace(self, options=options, kernels=tuple(estimates.values()), estimates=estimates)

    @property
    def files(self) -> list[Path]:
        return [value for value in self.flags.values() if isinstance(value, Path)]

    @property
    def imaging(self) -> "BaseImaging":
        load_solver()
        return TASKS[self.task].definition.Imaging()

    @property
    def checked_options(self) -> "Options":
        from recon.tasks.inputs.options import Options

        return Options.of(self.options, self.task)

    @property
    def given(self) -> dict[str, Any]:
        """The arguments with a fitted PSF: the first, at the size of the largest."""
        if not self.kernels:
            return self.arguments
        from recon.tasks.psf import same_size, trimmed

        return self.arguments | {"psf": same_size([trimmed(kernel) for kernel in self.kernels])[0]}

    def footprints(self, ndim: int) -> list["Footprint"]:
        load_solver()
        from recon.network.deblurrer import PERIOD

        prior = self.checked_options.chosen_prior(self.task in ("denoise", "super_resolve"), ndim)
        if self.task == "deblur" and self.checked_options.prior == "auto" and ndim == 2:
            return [replace(prior.footprint, period=PERIOD)]  # the frame prior's, or the deblurring network's
        period = 2 if self.task == "denoise" else 1  # that of a mosaic
        return [replace(part.footprint, period=math.lcm(part.footprint.period, period)) for part in prior.parts]

    def fitted(self, header: Image) -> "Restoration":
        """This restoration with arguments and a spacing that suit the image."""
        letters = "".join(header.layout[axis] for axis in spatial_axes(header))
        options = dict(self.options)
        for name, value in options.items():
            if OPTIONS[name].intensity and isinstance(value, float) and value >= 1 and (top := full_scale(header)) > 1:
                raise ValueError(
                    f"{OPTIONS[name].flag_name} is on the scale 0 to 1 for an integer file; for {value:g} of its {top} "
                    f"levels, write {value / top:.4g}"
                )
        if len(options.get("spacing", letters)) != len(letters):
            raise ValueError(f"--spacing needs one value for each of the image's axes {letters}")
        if self.mask is not None:
            self.mask.check(header)
        arguments, kernels = dict(self.arguments), self.kernels
        if self.is_blind:
            from recon.tasks.special_calls.blind import require_plane

            require_plane(len(letters))
            # Until it is estimated, the largest that it may be stands in for it.
            arguments["psf"] = np.ones((min(options.get("psf_size", WIDEST_PSF), *spatial_shape(header)),) * 2)
        elif self.psf is not None:
            prepared = options.pop("prepare_psf", False)
            kernels = self.psf.kernels(header, self.imaging.zoom(arguments, len(letters)), prepared)
            arguments["psf"] = kernels[0] if self.psf.spec or len(kernels) > 1 else arguments["psf"]
        arguments = self.imaging.for_axes(arguments, letters)
        spacing = options.pop("spacing", None) or [header.pixel_size.get(letter) for letter in letters]
        uneven_zoom = len(set(self.imaging.zoom(arguments, len(letters)))) > 1
        if all(spacing) and (uneven_zoom or not math.isclose(min(spacing), max(spacing), rel_tol=1e-3)):
            # As ratios, and with the result's finest step as the unit, so that a weight means the same in any file.
            unit = min(step / f for step, f in zip(spacing, self.imaging.zoom(arguments, len(letters)), strict=True))
            options["spacing"] = tuple(step / unit for step in spacing)
        names = [plane_name(header, plane) for plane in planes(header)]
        own = dict(zip(names, kernels, strict=True)) if len(kernels) == len(names) > 1 else {}
        return replace(self, arguments=arguments, options=options, kernels=kernels, estimates=own)

    def for_plane(self, header: Image, region: Region) -> "Restoration":
        """With the noise and the PSF of the region's own channel, or the PSF that was estimated for its plane."""
        found, axis = self, header.layout.find("C")
        channel, channels = (region[axis].start, header.extent[axis]) if axis >= 0 else (0, 1)
        if self.noises:
            if len(self.noises) not in (1, channels):
                raise ValueError(f"--noise-from has {len(self.noises)} channels, but this image has {channels}")
            found = replace(self, options=self.options | {"noise": self.noises[channel % len(self.noises)]})
        if self.estimates:
            return replace(found, kernels=(self.estimates[plane_name(header, region)],))
        return found if len(self.kernels) < 2 or channels == 1 else replace(found, kernels=(self.kernels[channel],))

    def check(self) -> None:
        """Raise now what the task would raise for every file."""
        trial = Image(np.linspace(0.25, 0.75, 256, dtype=np.float32).reshape(16, 16), "YX")
        arguments = dict(self.arguments)
        for name in arguments:  # they may be for a volume
            declared = TASKS[self.task].arguments[name]
            if isinstance(declared.value, PsfFile) or declared.default is not None:
                arguments[name] = np.ones((1, 1)) if declared.default is None else declared.default
        unused = ("spacing", "prepare_psf", "psf_size")
        options = {name: value for name, value in self.options.items() if name not in unused}
        plain = replace(self, arguments=self.imaging.for_axes(arguments, "YX"), options=options)
        plain.solve(trial.pixels, trial, max_iter=1, data_range=1.0)  # so that no level looks too large for the trial

    def values(self, image: Image, header: Image, window: Window) -> np.ndarray:
        """What ``solve`` takes for ``image``, which is this window of ``header``."""
        values = image.to_float() if self.mask is None else self.mask.hide(image, header, window)
        blank = None if self.blanks is None else self.blanks.within(image, header, window)
        if self.mask is None:
            corner = ", ".join(str(parts[0].start) for parts in window)
            place = "" if image.extent == header.extent else f"the part that starts at ({corner})"
            check_finite(values if blank is None else np.where(blank, 0, values), place=place)
        return values if blank is None else np.where(blank, np.nan, values)

    def finished(self, restored: np.ndarray, image: Image, header: Image, window: Window) -> Image:
        """``image`` with the values that ``solve`` gave for it, and with its blanks and its alpha at their size."""
        zoom = self.zoom(header)
        extent = tuple(size * factor for size, factor in zip(image.extent, zoom, strict=True))
        values = restored.reshape(extent + image.pixels.shape[len(extent) :])
        alpha = None if image.alpha is None else interpolated(image.alpha, zoom)
        if self.blanks is not None:
            blank, old = (
                repeated(part, zoom) for part in (self.blanks.within(image, header, window), image.to_float())
            )
            if alpha is not None and max(zoom) > 1:  # a softened edge shows some of what was hidden
                blank = blank & ((alpha == 0) | (repeated(image.alpha, zoom) > 0)).reshape(blank.shape)
            values = np.where(blank, old, values)
        return replace(image, pixels=values, alpha=alpha, bits=None)

    def _inputs(self, values: np.ndarray, header: Image, chosen: dict[str, Any]) -> tuple[np.ndarray, dict[str, Any]]:
        if self.blanks is not None and np.isnan(values).all():
            values = np.zeros_like(values)  # `finished` has no use for the result
        spatial = spatial_axes(header)
        keep = [axis for axis, letter in enumerate(header.layout) if axis in spatial or letter == "S"]
        keep = [0, *keep] if "_boxes" in chosen else keep  # the first axis then counts patches
        values = values.reshape([values.shape[axis] for axis in keep])
        keywords = {**self.arguments, **self.options, **chosen, "axes": "".join(header.axes[axis] for axis in keep)}
        if self.kernels:
            keywords["psf"] = self.kernels[0] if len(self.kernels) == 1 else list(self.kernels)
        if self.mask is not None:
            keywords |= self.mask.keyword(values)
        elif self.blanks is not None and np.isnan(values).any():
            keywords["mask"] = ~np.isnan(values)
        keywords |= {"_bars": False, "_psf_is_estimate": self.is_blind and bool(self.kernels)}  # see `with_blanks`
        if "calibration" in keywords:
            keywords["_calibrations"] = [keywords.pop("calibration")]
        return values, keywords

    def pose(self, values: np.ndarray, header: Image, **chosen: Any) -> "Call":
        """The call that ``solve`` would run, to measure with."""
        from recon.tasks.inputs.arguments import read

        task, (values, keywords) = TASKS[self.task], self._inputs(values, header, chosen)
        own = {name: keywords.pop(name) for name in task.arguments if name in keywords}
        return task.definition.pose(*read(self.task, values, keywords), **own)

    def solve(self, values: np.ndarray, header: Image, report: Report | None = None, **chosen: Any) -> "recon.Result":
        """Restore one plane or volume of ``header``. The result has no axes but the spatial ones and colour."""
        values, keywords = self._inputs(values, header, chosen)
        if report is not None:
            keywords["callback"] = _as_callback(report, keywords.get("tol") or USUAL_TOL)
        load_solver()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Unconverged)  # the commands say so in their own words
            result = getattr(recon, TASKS[self.task].function)(values, **keywords)
        if result.status == "interrupted":
            raise KeyboardInterrupt
        return result

    def zoom(self, header: Image) -> tuple[int, ...]:
        """The pixels of the result for each of ``header``, along each of its axes but colour."""
        axes = spatial_axes(header)
        factors = dict(zip(axes, self.imaging.zoom(self.arguments, len(axes)), strict=True))
        return tuple(factors.get(axis, 1) for axis in range(len(header.extent)))

    def output_header(self, header: Image, as_float: bool, region: Region | None = None) -> Image:
        """``header`` with the size and type of the output, for all of it or a ``region``."""
        return enlarged(stored_as(header, as_float), self.zoom(header), region)

    def bytes_needed(self, header: Image, shape: tuple[int, ...]) -> int:
        """An estimate of the memory that a solve of the spatial ``shape`` takes."""
        scene, floats = self.imaging.footprint(self.given, shape)
        floats += sum(footprint.floats[len(shape) - 2] for footprint in self.footprints(len(shape)))
        wide = header.pixels.itemsize > (4 if header.pixels.dtype.kind == "f" else 2)
        return math.prod(scene) * colours(header) * floats * (8 if wide else 4)


def plane_name(header: Image, region: Region) -> str:
    spatial = spatial_axes(header)
    return " ".join(f"{header.layout[axis]}{part.start}" for axis, part in enumerate(region) if axis not in spatial)


def stored_as(header: Image, as_float: bool) -> Image:
    """``header`` with the type of the output."""
    if not as_float or header.pixels.dtype.kind == "f" and header.pixels.itemsize >= 4:
        return header
    pixels = np.broadcast_to(np.float32(0), header.pixels.shape)
    alpha = None if header.alpha is None else np.broadcast_to(np.float32(0), header.alpha.shape)
    return replace(header, pixels=pixels, alpha=alpha, bits=None, native=native_for_floats(header))


def encode(image: Image, original: Image, like: Image) -> tuple[np.ndarray, dict[str, float]]:
    """The samples to store for a ``finished`` image, in the type of ``like``, and what clipping took of its light."""
    if (mark := no_data_value(original)) is not None and math.isnan(mark) and np.isnan(image.pixels).any():
        gaps = np.isnan(image.pixels)  # no task gives NaN, so these are the file's own
        samples, clipping = encode(replace(image, pixels=np.where(gaps, 0, image.pixels)), original, like)
        samples[..., : colours(image)][gaps.reshape(*image.extent, -1)] = np.nan
        return samples, clipping
    (pixels, clipped), alpha = quantise(image.pixels, like), image.alpha
    if mark is not None and pixels.dtype.kind in "iu":
        pixels = off_the_mark(pixels, original.pixels, mark)
    if alpha is not None and alpha.dtype != pixels.dtype:
        alpha = (alpha / full_scale(original)).astype(pixels.dtype)
    light, lost = float(abs(image.pixels).sum(dtype=np.float64)), 0.0
    if clipped:
        errors = abs(image.pixels - pixels / np.float32(full_scale(like)))
        lost = float(errors.sum(dtype=np.float64, where=errors * full_scale(like) > 0.5))
    return join(replace(image, pixels=pixels, alpha=alpha)), {"clipped": clipped, "lost": lost, "light": light}


def _as_callback(report: Report, tol: float) -> Callable[[Any], None]:
    """The error falls about geometrically, so its logarithm makes an even bar."""
    first, share = math.inf, 0.0

    def callback(progress: Any) -> None:
        nonlocal first, share
        if 0 < progress.error < math.inf:
            first = progress.error if first == math.inf else first
            if first > tol:
                share = min(max(share, math.log(first / progress.error) / math.log(first / tol)), 1.0)
        report(share, f"iteration {progress.iteration}")

    return callback
