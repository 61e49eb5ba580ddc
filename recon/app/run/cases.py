"""An image of the data as a case: what the methods are given, and the truth that they are scored against."""

import functools
import hashlib
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from recon import tasks
from recon.app.run import forward
from recon.app.run.checks import simulated
from recon.app.run.data import open_source
from recon.app.run.objects import build
from recon.app.run.schema import Config
from recon.io import Image, read_image, read_mask
from recon.operators import LinearMap
from recon.tasks.psf import same_size

_FUNCTIONS = {"frames": "deblur_frames", "varying": "deblur_varying", "operator": "restore"}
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
    #: The task's own arguments, such as the PSF.
    arguments: dict[str, Any] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    digest: str = ""

    @property
    def axes(self) -> str:
        return self.layout.translate(str.maketrans("TCS", "BBC"))

    def task(self, config: Config) -> Callable[..., Any]:
        name = config.task.name
        arguments = dict(self.arguments)
        if name == "operator":
            arguments["operator"] = operator_of(config)
        function = getattr(tasks, _FUNCTIONS.get(name, name))
        return functools.partial(function, self.observed, **arguments, axes=self.axes)


class Cases:
    """Makes the cases of a run. Call it once for each image, in order, if they share one generator."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.source = open_source(config.data, config.seed)
        self._stream = np.random.default_rng(config.seed)
        self._psfs = functools.cache(lambda ndim: forward.load_psfs(config.task.psf, ndim))
        self._mask = None if config.task.mask is None else read_mask(config.task.mask)
        self._positions = {name: position for position, name in enumerate(sorted(self.source.names))}
        if config.task.psf is not None:
            self._check_psfs()
        self._reference = None
        if config.solver.reference not in (None, "input"):
            self._reference = self._array(read_image(str(config.solver.reference)))[0]

    def make(self, index: int) -> Case:
        config, name = self.config, self.source.names[index]
        with warnings.catch_warnings(record=True) as notices:
            warnings.simplefilter("always", UserWarning)
            image = self.source.load(name)
            pixels, layout = self._array(image)
            case = Case(index, name, layout, image.pixels.dtype.kind in "bu", None, pixels, pixels)
            if self.source.truth is not None:
                case.truth = self._array(self.source.truth(name))[0]
        case.notices = [str(notice.message) for notice in notices]
        if config.task.name == "frames" and not simulated(config):
            if layout.startswith("Y"):
                raise ValueError("task=frames needs the frames of a scene stacked in one file")
            case.layout = layout[1:]
        case.arguments = self._arguments(case)
        if simulated(config):
            self._simulate(case, self._generator(name))
        case.observed = np.ascontiguousarray(case.observed, dtype=config.dtype)
        case.before = self._before(case)
        if config.solver.reference is not None:
            case.arguments["reference"] = case.before if self._reference is None else self._reference
        digest = hashlib.sha256()
        for part in (case.observed, case.truth, *case.arguments.values()):
            digest.update(np.ascontiguousarray(part).data if isinstance(part, np.ndarray) else repr(part).encode())
        case.digest = digest.hexdigest()
        return case

    def _generator(self, name: str) -> np.random.Generator:
        if self.config.degradation.stream == "set":
            return self._stream
        return np.random.default_rng([self.config.seed, int.from_bytes(hashlib.sha256(os.fsencode(name)).digest())])

    def _array(self, image: Image) -> tuple[np.ndarray, str]:
        """Float pixels with the independent axes first, as ``data.grey`` and ``data.crop`` ask."""
        order = sorted(range(len(image.axes)), key=lambda axis: image.axes[axis] != "B")
        pixels = image.to_float().astype(np.float64).transpose(order)
        layout = "".join(image.layout[axis] for axis in order)
        if not np.isfinite(pixels).all() and (simulated(self.config) or self.config.task.name != "inpaint"):
            raise ValueError("the image has NaN or infinite pixels")
        if self.config.data.grey and layout.endswith("S"):
            if pixels.shape[-1] != 3:
                raise ValueError("data.grey needs RGB, and this image is CMYK")
            pixels, layout = pixels @ _LUMINANCE, layout[:-1]
        if side := self.config.data.crop:
            starts = [max(size - side, 0) // 2 for size in pixels.shape]
            spans = zip(layout, starts, strict=True)
            pixels = pixels[tuple(slice(at, at + side) if letter in "ZYX" else slice(None) for letter, at in spans)]
        return pixels, layout

    def _check_psfs(self) -> None:
        try:
            count = len(self._psfs(2))
        except ValueError:  # a spec may be for volumes only
            count = len(self._psfs(3))
        rows, columns = self.config.task.grid
        if self.config.task.name == "varying" and count != rows * columns:
            raise ValueError(f"task.grid={[rows, columns]} needs {rows * columns} PSFs in task.psf, not {count}")

    def _arguments(self, case: Case) -> dict[str, Any]:
        task = self.config.task
        psfs = self._psfs(len(forward.spatial_axes(case.axes))) if task.psf is not None else []
        # By name order, so that the order in which data.images lists them changes nothing.
        psf = psfs[self._positions[case.name] % len(psfs)] if psfs else None
        match task.name:
            case "deblur":
                return {"psf": psf, "boundary": task.boundary}
            case "super_resolve":
                return {"factor": task.factor, "psf": psf}
            case "frames":
                return {"psfs": np.stack(same_size(psfs)), "boundary": task.boundary}
            case "varying":
                stacked = np.stack(same_size(psfs))
                return {"psfs": stacked.reshape(*task.grid, *stacked.shape[1:])}
            case "inpaint":
                return {"mask": self._mask}
            case "operator":
                scene = case.observed if case.truth is None else case.truth
                return {"shape": tuple(scene.shape[axis] for axis in forward.spatial_axes(case.axes))}
        return {}

    def _simulate(self, case: Case, rng: np.random.Generator) -> None:
        task, axes, given = self.config.task, case.axes, case.arguments
        scene = truth = clean = case.observed
        match task.name:
            case "deblur":
                clean = forward.blur(scene, axes, given["psf"], task.boundary)
                truth = forward.frame(scene, axes, given["psf"]) if task.boundary == "unknown" else scene
            case "super_resolve":
                if given["psf"] is not None:
                    clean, truth = forward.blur(scene, axes, given["psf"]), forward.frame(scene, axes, given["psf"])
                truth = forward.trim(truth, axes, task.factor)
                clean = forward.block_means(forward.trim(clean, axes, task.factor), axes, task.factor)
            case "frames":
                clean = np.stack([forward.blur(scene, axes, psf, task.boundary) for psf in given["psfs"]])
                truth = forward.frame(scene, axes, given["psfs"][0]) if task.boundary == "unknown" else scene
            case "varying":
                clean = forward.blur_varying(scene, axes, given["psfs"])
                truth = forward.frame(scene, axes, given["psfs"][0, 0])
            case "operator":
                clean = _through(operator_of(self.config), scene, axes, self.config.dtype)
        case.truth = truth
        case.observed = forward.add_noise(clean, self.config.degradation, self.config.metrics.data_range, rng)
        if task.name == "inpaint":
            shape = tuple(scene.shape[axis] for axis in forward.spatial_axes(axes))
            if given["mask"] is None:
                given["mask"] = rng.random(shape) >= task.missing
            if given["mask"].shape != shape:
                raise ValueError(f"the mask has shape {given['mask'].shape}, but the image has {shape}")
            case.observed = case.observed * (given["mask"][..., None] if axes.endswith("C") else given["mask"])

    def _before(self, case: Case) -> np.ndarray:
        match self.config.task.name:
            case "super_resolve":
                return forward.enlarge(case.observed, case.axes, self.config.task.factor)
            case "frames":
                return case.observed[0]
            case "inpaint":
                return np.nan_to_num(case.observed)
            case "operator" if case.truth is not None and case.truth.shape != case.observed.shape:
                return _through(operator_of(self.config).T, case.observed, case.axes, self.config.dtype)
        return case.observed


def operator_of(config: Config) -> LinearMap:
    operator = build("task.operator", config.task.operator)
    if not isinstance(operator, LinearMap):
        raise TypeError(f"task.operator must give a recon.operators.LinearMap, not {type(operator).__name__}")
    return operator


def _through(operator: LinearMap, image: np.ndarray, axes: str, dtype: str) -> np.ndarray:
    """Operators take tensors of shape (B, C, ...)."""
    colour, lead = axes.endswith("C"), image.shape[: axes.count("B")]
    tensor = torch.from_numpy(np.ascontiguousarray(image if colour else image[..., None], dtype=dtype))
    result = operator(tensor.reshape(-1, *tensor.shape[len(lead) :]).movedim(-1, 1).contiguous())
    values = result.movedim(1, -1).numpy(force=True)
    values = values.reshape(*lead, *values.shape[1:])
    return values if colour else values[..., 0]
