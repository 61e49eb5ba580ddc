"""An image of the data as a case: what the methods are given, and the truth that they are scored against."""

import functools
import hashlib
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from recon import tasks
from recon.app.masks import observed_in
from recon.app.run.config.checks import simulated
from recon.app.run.config.degradations import DEGRADATIONS, Exposure
from recon.app.run.config.keywords import degradation_keys, files
from recon.app.run.config.objects import build
from recon.app.run.config.schema import Config
from recon.app.run.config.tasks import TASKS, Builder
from recon.app.run.inputs.datasets import open_dataset
from recon.app.run.inputs.psfs import load_psfs
from recon.io import Image, read_image
from recon.io.image import check_finite, full_scale
from recon.tasks.forward.simulation import spatial_axes
from recon.tasks.inputs.options import scale_slip
from recon.tasks.options.files import MaskFile
from recon.tasks.options.values import Value
from recon.tasks.psf.sizes import check_fits
from recon.tasks.restorations.base import BaseImaging, Trial

_LUMINANCE = np.array([0.299, 0.587, 0.114])


@dataclass
class Case:
    """``layout`` is in the letters of ``recon.io.Image``, and describes the truth, ``before`` and the result."""

    index: int
    name: str
    layout: str
    integer: bool
    truth: np.ndarray | None
    observed: np.ndarray
    #: The observation at the result's shape, to score and show.
    before: np.ndarray
    #: The task's own arguments, such as the PSF, and the options that came from files.
    arguments: dict[str, Any] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    digest: str = ""

    @property
    def axes(self) -> str:
        return self.layout.translate(str.maketrans("TCS", "BBC"))

    def given(self, config: Config) -> dict[str, Any]:
        return self.arguments | _objects(config)

    def task(self, config: Config) -> Callable[..., Any]:
        task = TASKS[config.task.name]
        function = getattr(tasks if task.function in tasks.__all__ else task.definition, task.function)
        return functools.partial(function, self.observed, **self.given(config), axes=self.axes)


class Cases:
    """Makes the cases of a run. Call it once for each image, in order, if they share one generator."""

    def __init__(self, config: Config, draw: int = 0) -> None:
        """Each ``draw`` has other noise on the same images."""
        self.config, self._seed = config, config.seed + (draw << 32)
        self._task = task = TASKS[config.task.name]
        self._imaging: BaseImaging = task.definition.Imaging()
        self.dataset = open_dataset(config.data, config.seed, config.edition)
        self._stream = np.random.default_rng(self._seed)
        self._psfs = functools.cache(self._load_psfs)
        self._positions = {name: position for position, name in enumerate(sorted(self.dataset.names))}
        self._keys = {name: getattr(config.task, name) for name in task.arguments}
        self._files = files(config)
        self._masks = [name for name in self._files if isinstance(task.options[name].value, MaskFile)]
        try:
            psfs = self._psfs(2)
        except ValueError:  # a spec may be for volumes only
            psfs = self._psfs(3)
        self._imaging.check(self._keys | self._files | _objects(config), psfs)
        self._reference = None
        if config.solver.reference not in (None, "input"):
            self._reference = self._array(read_image(str(config.solver.reference)))[0]

    def make(self, index: int) -> Case:
        config, name = self.config, self.dataset.names[index]
        with warnings.catch_warnings(record=True) as notices:
            warnings.simplefilter("always", UserWarning)
            if (samples := self._complex_samples(name)) is not None:
                pixels, layout = samples, ""
                case = Case(index, name, layout, False, None, pixels, pixels)
            else:
                image = self.dataset.load(name)
                pixels, layout = self._array(image)
                case = Case(index, name, layout, image.pixels.dtype.kind in "bu", None, pixels, pixels)
            if self.dataset.truth is not None:
                case.truth, of_truth = self._array(self.dataset.truth(name))
                case.layout = of_truth if self._imaging.is_indirect else layout
        case.notices = [str(notice.message) for notice in notices]
        if simulated(config) and (sigma := config.degradation.sigma) and sigma >= 1 and sigma > np.abs(pixels).max():
            case.notices.append(scale_slip("degradation.sigma", sigma, full_scale(image)))
        if self._imaging.stacked and not simulated(config):
            if layout.startswith("Y"):
                raise ValueError(f"task={config.task.name} needs the frames of a scene stacked in one file")
            case.layout = layout[1:]
        loaded, objects = dict(self._files), _objects(config)
        for mask in self._masks:
            if isinstance(loaded[mask], str):
                loaded[mask] = observed_in(pixels, loaded[mask], layout.endswith("S"))
        own = {name: value for name, value in loaded.items() if name in self._keys}
        trial = self._trial(case, self._keys | own | objects)
        given = self._imaging.arguments(trial)
        if simulated(config):
            case.truth, case.observed = self._imaging.simulate(pixels, given, trial)
            degradation = DEGRADATIONS[config.degradation.noise]
            case.truth = degradation.truth(case.truth, config.metrics.data_range, **degradation_keys(config))
        elif case.truth is not None:
            case.truth = self._imaging.as_truth(case.truth, trial)
        dtype = np.result_type(config.dtype, np.complex64) if np.iscomplexobj(case.observed) else config.dtype
        case.observed = np.ascontiguousarray(case.observed, dtype=dtype)
        case.before = self._imaging.as_result(case.observed, case.truth, trial)
        case.arguments = {name: value for name, value in given.items() if name not in objects}
        case.arguments |= {name: value for name, value in loaded.items() if name not in own}
        if config.solver.reference is not None:
            case.arguments["reference"] = case.before if self._reference is None else self._reference
        digest = hashlib.sha256()
        for part in (case.observed, case.truth, *case.arguments.values()):
            digest.update(np.ascontiguousarray(part).data if isinstance(part, np.ndarray) else repr(part).encode())
        case.digest = digest.hexdigest()
        return case

    def _load_psfs(self, ndim: int) -> list[np.ndarray]:
        given = self.config.task.psf
        return [] if given is None else load_psfs(given, ndim, self._imaging.zoom(self._keys, ndim))

    def _complex_samples(self, name: str) -> np.ndarray | None:
        """Measured data that can be no image: complex ones, or their parts on a last axis."""
        if not self._imaging.is_indirect or simulated(self.config) or not name.lower().endswith(".npy"):
            return None
        path = Path(str(self.config.data.path))
        values = np.load(path / name if path.is_dir() else path, allow_pickle=False)
        return values if values.dtype.kind == "c" or values.dtype.kind == "f" and values.shape[-1:] == (2,) else None

    def _generator(self, name: str) -> np.random.Generator:
        if self.config.degradation.stream == "set":
            return self._stream
        return np.random.default_rng([self._seed, int.from_bytes(hashlib.sha256(os.fsencode(name)).digest())])

    def _array(self, image: Image) -> tuple[np.ndarray, str]:
        """Float pixels with the independent axes first, as ``data.grey`` and ``data.crop`` ask."""
        order = sorted(range(len(image.axes)), key=lambda axis: image.axes[axis] != "B")
        pixels = image.to_float().astype(np.float64).transpose(order)
        layout = "".join(image.layout[axis] for axis in order)
        if simulated(self.config) or not self._masks:
            check_finite(pixels, "a truth cannot have any, and data that come degraded need task.mask=nan")
        if self.config.data.grey and layout.endswith("S"):
            if pixels.shape[-1] != 3:
                raise ValueError("data.grey needs RGB, and this image is CMYK")
            pixels, layout = pixels @ _LUMINANCE, layout[:-1]
        if side := self.config.data.crop:
            starts = [max(size - side, 0) // 2 for size in pixels.shape]
            spans = zip(layout, starts, strict=True)
            pixels = pixels[tuple(slice(at, at + side) if letter in "ZYX" else slice(None) for letter, at in spans)]
        return pixels, layout

    def _trial(self, case: Case, keys: dict[str, Any]) -> Trial:
        stated = self._imaging.scene_size(keys) if not simulated(self.config) and case.truth is None else None
        case.layout = case.layout or "ZYX"[-len(stated or case.observed.shape) :]
        config, axes = self.config, spatial_axes(case.axes)
        psfs = self._psfs(len(axes))
        # By name order, so that the order in which data.images lists them changes nothing.
        psf = psfs[self._positions[case.name] % len(psfs)] if psfs else None
        size = tuple((case.observed if case.truth is None else case.truth).shape[axis] for axis in axes)
        size = size if stated is None else (*size[: -len(stated)], *stated)
        for each in psfs if self._imaging.stacked or psf is None else [psf]:
            check_fits(each, size)
        rng = self._generator(case.name)

        def add_noise(image: np.ndarray) -> np.ndarray:
            exposure = Exposure(case.axes.rjust(image.ndim, "B"), config.metrics.data_range, rng)
            return DEGRADATIONS[config.degradation.noise].add(image, exposure, **degradation_keys(config))

        return Trial(case.axes, size, keys, psfs, psf, config.dtype, rng, add_noise)


def _objects(config: Config) -> dict[str, Any]:
    """The arguments that are users' objects. They are built afresh for each use, and are no part of a digest."""
    objects = {}
    for name, argument in TASKS[config.task.name].arguments.items():
        if (kind := type(argument.value)) in (Value, Builder):
            value = getattr(config.task, name)
            objects[name] = build(f"task.{name}", value | {"_partial_": True} if kind is Builder else value)
    return objects
