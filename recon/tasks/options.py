"""The keywords that all tasks share, and their checks."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, TypedDict

import numpy as np
from torch import Tensor

from recon.noise import NOISES, Gaussian, Noise, Poisson


class Keywords(TypedDict, total=False):
    """``Options`` as a type checker sees it in ``**keywords``."""

    prior: Any
    weight: Any
    strength: float
    noise: Any
    sigma: Any
    gain: Any
    background: Any
    bounds: Sequence[float | None] | None
    axes: str | None
    spacing: Sequence[float] | None
    data_range: Any
    reference: Any
    tol: float
    max_iter: int | None
    device: Any
    callback: Callable[..., Any] | None
    solver: Mapping[str, Any] | None


@dataclass(frozen=True)
class Options:
    """See ``recon.denoise``."""

    prior: Any = "auto"
    weight: Any = None
    strength: float = 1.0
    noise: Any = "auto"
    sigma: Any = None
    gain: Any = None
    background: Any = 0.0
    bounds: Sequence[float | None] | None = None
    axes: str | None = None
    spacing: Sequence[float] | None = None
    data_range: Any = None
    reference: Any = None
    tol: float = 1e-3
    max_iter: int | None = None
    device: Any = None
    callback: Callable[..., Any] | None = None
    solver: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, keywords: Keywords) -> "Options":
        known = [field.name for field in fields(cls)]
        for name in keywords:
            if name not in known:
                raise TypeError(f"unknown option {name!r}: choose from {', '.join(known)}; the engine's go in solver=")
        return cls(**keywords)

    def __post_init__(self) -> None:
        self._check_noise()
        if not isinstance(self.strength, Real) or not 0 <= self.strength < math.inf:
            raise ValueError(f"strength must be a finite number that is not negative, not {self.strength!r}")
        if not isinstance(self.tol, Real) or not 0 <= self.tol < math.inf:
            raise ValueError(f"tol must be a finite number that is not negative, not {self.tol!r}")
        if self.max_iter is not None and (not isinstance(self.max_iter, Integral) or self.max_iter < 1):
            raise ValueError(f"max_iter must be a positive integer, not {self.max_iter!r}")
        if self.solver is not None and not isinstance(self.solver, Mapping):
            raise TypeError(f"solver is a mapping of keywords for recon.solve, not {type(self.solver).__name__}")
        if self.reference is not None and (self.solver or {}).get("method") != "haugazeau":
            raise ValueError("only Haugazeau's method heeds a reference: pass solver={'method': 'haugazeau'}")

    def _check_noise(self) -> None:
        if isinstance(self.noise, str):
            if self.noise not in NOISES:
                raise ValueError(f"unknown noise {self.noise!r}: choose from {', '.join(NOISES)}")
        elif not all(isinstance(model, Noise) for model in self._given_models()):
            raise TypeError(f"noise is one of {', '.join(NOISES)}, or the .noise of a result, not {self.noise!r}")
        elif self.sigma is not None:
            raise ValueError("a noise model and sigma both give the noise level: pass one of them")
        if self.noise != "poisson" and (self.gain is not None or numbers(self.background, "background").any()):
            raise ValueError("gain and background describe Poisson noise: pass noise='poisson' with them")
        if self.gain is not None and self.sigma is not None:
            raise ValueError("gain and sigma both give the noise level: pass one of them")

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
            if 0 in each("gain"):
                raise ValueError("gain, the value of one count, must be positive")
            return list(map(Poisson, each("sigma"), each("gain"), each("background")))
        # A level or a weight that comes without a model refers to plain least squares.
        plain = self.noise == "auto" and (self.sigma is not None or self.weight is not None)
        return list(map(Gaussian if plain else NOISES[self.noise], each("sigma")))

    def engine(self) -> dict[str, Any]:
        """The keywords for ``recon.solve``."""
        return {"tol": self.tol, "max_iter": self.max_iter, "callback": self.callback, **(self.solver or {})}

    def limits(self, lowest: float) -> tuple[float, float]:
        """The bounds on the result, infinite where there is none. ``lowest`` is the noise model's own."""
        try:
            lower, upper = (None, None) if self.bounds is None else self.bounds
            low, high = -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)
        except (TypeError, ValueError):
            raise ValueError(f"bounds is a pair (low, high) of numbers or None, not {self.bounds!r}") from None
        low = max(low, lowest)
        if not low <= high or low == math.inf or high == -math.inf:
            raise ValueError(f"bounds leave no value between {low:g} and {high:g}")
        return low, high

    def voxel(self, ndim: int) -> tuple[float, ...]:
        if self.spacing is None:
            return (1.0,) * ndim
        steps = numbers(self.spacing, "spacing")
        if steps.shape != (ndim,) or not steps.all():
            raise ValueError(f"spacing needs a positive number for each of {', '.join('ZYX'[-ndim:])}: got {steps}")
        return tuple(steps.tolist())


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
