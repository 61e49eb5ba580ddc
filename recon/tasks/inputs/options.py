"""The options of one call: the checks that concern several of them, and what they say of each image."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.estimate.calibrate import Settings
from recon.estimate.calibration import Calibration, to_record
from recon.noise import NOISES, Auto, Gaussian, Noise, Poisson
from recon.priors import Prior, choose_prior
from recon.priors.learned import own_weights
from recon.tasks.options.keywords import OPTIONS, USUAL_TOL, Keywords, options_of
from recon.tasks.options.values import Interval
from recon.tasks.stored import checkpoints

#: The fields that the file commands may set through a task's keywords, with an underscore in front.
_INTERNAL = ("calibrations", "bars", "psf_is_estimate", "boxes")
_CALIBRATED = ("noise", "sigma", "gain", "background", "data_range", "saturation", "light", "psf_size")


@dataclass(frozen=True)
class Options(Keywords):
    """The fields are declared in ``options/keywords.py``, but for these, which no user sets."""

    #: One for each image, in place of measuring: those of a tile's whole plane, or of the checkpoint that is resumed.
    calibrations: Sequence[Calibration] | None = None
    #: For a checkpoint: what the calibrations depend on, beside the pixels.
    request: Any = None
    #: The bars around a blurred picture, or whether to look for them. The file commands mask those that they find.
    bars: Tensor | bool = True
    #: Whether the PSF was estimated from this image, so that it needs no checks and a checkpoint has to keep it.
    psf_is_estimate: bool = False
    #: If the images of the batch are patches of one larger image, the ``recon.noise.field.Box`` of each.
    boxes: np.ndarray | None = None

    @classmethod
    def of(cls, keywords: Mapping[str, Any], task: str = "denoise") -> "Options":
        """A call that resumes a checkpoint takes the defaults that it began with."""
        known, given = options_of(task), checkpoints.with_its_defaults(task, keywords)
        internal = {name: given.pop(f"_{name}") for name in _INTERNAL if f"_{name}" in given}
        for name in given:
            if name in OPTIONS and name not in known:
                raise TypeError(f"{task} does not take {name}, which is for {', '.join(OPTIONS[name].tasks)}")
            if name not in known:
                raise TypeError(f"unknown option {name!r}: choose from {', '.join(known)}; the engine's go in solver=")
        # A level, or a weight with no word of the noise, refers to plain least squares.
        if (
            (given.get("sigma") is not None or given.get("variance") is not None)
            and given.get("noise", "auto") == "auto"
            or given.get("weight") is not None
            and "noise" not in given
        ):
            given["noise"] = Gaussian.name
        own = own_weights(given.get("prior"))
        if own is not None and not own.noise.is_measured and given.get("noise", "auto") == "auto":
            given["noise"] = Gaussian(own.noise.sigma)
        return cls(**given, **internal)

    def for_images(self, images: Tensor) -> "Options":
        """With what the call's checkpoint is to record, and the calibrations of the one that it resumes."""
        if not any((self.solver or {}).get(key) for key in ("checkpoint", "resume")):
            return self
        request = {name: getattr(self, name) for name in _CALIBRATED}
        request = to_record(request | {"shape": images.shape, "weight": "given" if self.weight is not None else None})
        return replace(self, request=request, calibrations=checkpoints.calibrations_of(self.solver, request))

    def settings(self, count: int, filtered: bool) -> Settings:
        """What is left to measure of ``count`` images. ``filtered`` says that the prior is a filter."""
        noise, robust = self.noise_models(count), self.judges_pixels
        # A given weight says how hard to smooth, unless it has no unit and a filter is to be set by it.
        fits = self.weight is None or self.gain is not None or robust or filtered and not noise[0].quadratic
        scale = None if isinstance(self.data_range, str | None) else per_image(self.data_range, "data_range", count)
        settings = Settings(noise, fits, robust, self.saturation, scale, self.keeps_full_range)
        return replace(settings, doubts_psf=not self.psf_is_estimate, keeps_light=self.weight is None, fuse=self.fuse)

    @property
    def fuse(self) -> bool:
        """Whether any solve of the call may use compiled kernels."""
        return bool((self.solver or {}).get("fuse", True))

    @property
    def judges_pixels(self) -> bool:
        """Whether hot and clipped pixels are looked for. A noise that is named is taken at its word."""
        return not isinstance(self.noise, str) or self.noise == Auto.name

    @property
    def keeps_full_range(self) -> bool:
        """With a given weight the result is a documented minimiser, in which Huber's delta is a share of max − min."""
        if self.data_range is not None:
            return isinstance(self.data_range, str)
        return self.weight is not None and not self.judges_pixels

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_noise()
        if self.solver is not None and not isinstance(self.solver, Mapping):
            raise TypeError(f"solver is a mapping of keywords for recon.solve, not {type(self.solver).__name__}")
        if self.reference is not None and (self.solver or {}).get("method") != "haugazeau":
            raise ValueError("only Haugazeau's method heeds a reference: pass solver={'method': 'haugazeau'}")

    def _check_noise(self) -> None:
        if not isinstance(self.noise, str):
            if not all(isinstance(model, Noise) for model in self._given_models()):
                raise TypeError(f"noise is one of {', '.join(NOISES)}, or the .noise of a result, not {self.noise!r}")
            if self.sigma is not None:
                raise ValueError("a noise model and sigma both give the noise level: pass one of them")
        if self.noise != "poisson" and (self.gain is not None or numbers(self.background, "background").any()):
            raise ValueError("gain and background describe Poisson noise: pass noise='poisson' with them")
        if self.gain is not None and self.sigma is not None:
            raise ValueError("gain and sigma both give the noise level: pass one of them")
        is_gaussian = self.noise in (Auto.name, Gaussian.name)
        if self.variance is not None and not (is_gaussian and self.sigma is None):
            raise ValueError("variance describes Gaussian noise in full: leave out sigma and noise")
        if self.complex and (self.bounds is not None or isinstance(self.noise, str) and not is_gaussian):
            raise ValueError("a complex scene has no bounds, and its data have Gaussian noise")

    def warn_of_scale(self, y: Any, images: Tensor) -> None:
        """Of a value that is given in grey levels. ``images`` is ``y`` as floats."""
        given = {name: getattr(self, name) for name, declared in OPTIONS.items() if declared.intensity}
        levels = {name: numbers(value, name).max(initial=0) for name, value in given.items() if value is not None}
        top = _full_scale(y)
        if top > 1 and not isinstance(self.saturation, str) and self.saturation is not None and self.saturation > 1:
            levels["saturation"] = self.saturation
        if top > 1 and self.bounds is not None:
            levels["bounds"] = max((end for end in Interval.ends(self.bounds, "bounds") if 1 < end < np.inf), default=0)
        for name, level in levels.items():
            # With a given range this may be a dark tile, and photon counts may all be zero.
            whole = isinstance(self.data_range, str | None) and self.calibrations is None
            if level >= 1 and (top > 1 or whole and level > 2 * images.nan_to_num().abs().max() > 0):
                warnings.warn(scale_slip(name, level, top), stacklevel=4)

    def _given_models(self) -> list[Any]:
        return list(self.noise) if isinstance(self.noise, list | tuple) and self.noise else [self.noise]

    def noise_models(self, count: int) -> list[Noise]:
        """What the caller has said of each image's noise."""
        if not isinstance(self.noise, str):
            models = self._given_models()
            if len(models) not in (1, count):
                raise ValueError(f"noise has {len(models)} models for {count} image(s): give one, or one for each")
            if len({model.quadratic or type(model) for model in models}) > 1:
                raise ValueError("the images of one batch cannot mix Poisson or impulse noise with another kind")
            return models * (count // len(models))

        def each(name: str) -> list[Any]:
            value = getattr(self, name)
            return [None] * count if value is None else per_image(value, name, count).tolist()

        if self.noise == Poisson.name:
            return list(map(Poisson, each("sigma"), each("gain"), each("background")))
        return list(map(NOISES[self.noise], each("sigma")))

    def chosen_prior(self, has_network: bool, ndim: int) -> Prior:
        """The prior, with "auto" as the one that measures best. See docs/guides/priors.md.

        A network's answer counts as a constant, so that gradients would pass it by.
        """
        noise = self._given_models()[0]
        learned = has_network and ndim == 2 and getattr(noise, "name", noise) != "impulse"
        return choose_prior(self.prior, "learned" if learned and not self.differentiable else "frame")

    def engine(self) -> dict[str, Any]:
        """The keywords for ``recon.solve``."""
        tol = USUAL_TOL if self.tol is None else self.tol
        own = {"differentiable": self.differentiable} if self.differentiable else {}
        return own | {"tol": tol, "max_iter": self.max_iter, "callback": self.callback, **(self.solver or {})}

    def limits(self, lowest: float) -> tuple[float, float]:
        """The bounds on the result, infinite where there is none. ``lowest`` is the noise model's own."""
        low, high = Interval.ends((None, None) if self.bounds is None else self.bounds, "bounds")
        low = max(low, lowest)
        if not low <= high:
            raise ValueError(f"bounds leave no value between {low:g} and {high:g}")
        return low, high

    def voxel(self, ndim: int) -> tuple[float, ...]:
        if self.spacing is None:
            return (1.0,) * ndim
        steps = numbers(self.spacing, "spacing")
        if steps.shape != (ndim,) or not steps.all():
            raise ValueError(f"spacing needs a positive number for each of {', '.join('ZYX'[-ndim:])}: got {steps}")
        return tuple(steps.tolist())


def scale_slip(name: str, value: float, top: int) -> str:
    """``top`` is the value that stands for 1 in the image's own type."""
    if top == 1:
        return f"{name}={value:g} is above every value of the image; it is on the image's own scale, not in grey levels"
    return (
        f"{name}={value:g} is on the scale 0 to 1 for an integer image; for {value:g} of its {top} levels, "
        f"write {value / top:.4g}"
    )


def _full_scale(y: Any) -> int:
    if isinstance(y, Tensor):
        return 1 if y.is_floating_point() or y.is_complex() or y.dtype == torch.bool else torch.iinfo(y.dtype).max
    return int(np.iinfo(y.dtype).max) if isinstance(y, np.ndarray) and y.dtype.kind in "iu" else 1


def numbers(value: Any, what: str) -> np.ndarray:
    """``value`` as finite float64 numbers that are not negative."""
    try:
        array = np.array(value.tolist() if isinstance(value, Tensor) else value, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{what} must be a number or numbers, not {value!r}") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{what} must be finite, not {value!r}")
    if (array < 0).any():
        raise ValueError(f"{what} must not be negative, but it is {value!r}")
    return array


def per_image(value: Any, what: str, count: int) -> np.ndarray:
    """A number, or one for each image of a batch, as an array of ``count``."""
    array = numbers(value, what).ravel()
    if array.size not in (1, count):
        raise ValueError(f"{what} has {array.size} values for {count} image(s): give one, or one for each image")
    return np.resize(array, count)


def per_prior(value: Any, names: Sequence[str], count: int) -> np.ndarray:
    """The caller's weights as an array of (images, priors)."""
    if len(names) == 1:
        return per_image(value, "weight", count)[:, None]
    array = numbers(value, "weight")
    if array.shape not in ((len(names),), (count, len(names))):
        raise ValueError(f"the sum {'+'.join(names)} takes {len(names)} weights, one for each prior, not {value!r}")
    return np.resize(array, (count, len(names)))
