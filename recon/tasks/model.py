"""Choose the prior, the noise level and the weights."""

import math
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from recon.tasks import weights as rules
from recon.tasks.data import Data
from recon.tasks.filters import Filter, Frame
from recon.tasks.noise import intensity, noise_level
from recon.tasks.prior import Prior, Setting
from recon.tasks.sparsity import Undecimated, Wavelet
from recon.tasks.variation import TGV, TV, AnisotropicTV, ColorTV, Huber

_PRIORS = {kind.name: kind for kind in (TV, AnisotropicTV, ColorTV, Huber, TGV, Wavelet, Undecimated, Frame)}


def choose_prior(prior: Any) -> Prior:
    if isinstance(prior, str):
        names = [name.strip() for name in ("frame" if prior == "auto" else prior).split("+")]
        for name in names:
            if name not in _PRIORS:
                raise ValueError(f"unknown prior {name!r}: choose auto, {', '.join(_PRIORS)}, or a sum: tv+wavelet")
        prior = reduce(add, (_PRIORS[name]() for name in names))
    if isinstance(prior, type) and issubclass(prior, Prior):
        raise TypeError(f"a prior is an instance: write {prior.__name__}(), not {prior.__name__}")
    if not isinstance(prior, Prior):
        cure = "wrap a denoiser in recon.priors.Denoiser" if callable(prior) else "give a name or a recon.priors.Prior"
        raise TypeError(f"cannot use a {type(prior).__name__} as the prior: {cure}")
    if sum(isinstance(part, Filter) for part in prior.parts) > 1:
        raise ValueError(f"a sum holds at most one frame prior or denoiser, unlike {prior.name}")
    return prior


@dataclass
class Model:
    """A prior with its numbers, for normalised images. ``weights`` has a row for each image, a column for each part."""

    prior: Prior
    setting: Setting
    weights: np.ndarray
    sigma: np.ndarray | None


def intensities(data: Data) -> np.ndarray:
    """The typical count of each image: the inverse of the Poisson likelihood's curvature."""
    return np.maximum([intensity(frame) for frame in data.complete[0]], 1e-12)


def estimate_sigma(data: Data) -> np.ndarray:
    masks = [None] * len(data.scale) if data.observed is None else list(data.observed)
    levels = [
        [noise_level(image, data.noise, mask) for image, mask in zip(frame, masks, strict=True)]
        for frame in data.complete
    ]
    return np.sqrt(np.square(levels).mean(0))


def effective_sigma(sigma: np.ndarray, data: Data) -> np.ndarray:
    """The level that the data term's residual is expected to have."""
    if data.noise == "impulse":
        return np.full_like(sigma, rules.IMPULSE_LEVEL)
    return sigma if data.forward.is_identity and data.observed is None else np.maximum(sigma, rules.LEAST_SIGMA)


def _tv_weight(data: Data, index: int, sigma: float, typical: float) -> float:
    forward, image = data.forward, data.complete[0][index]
    gain = forward.gain * math.sqrt(data.share[index])
    # Under Poisson noise only the lit part of the picture counts, for its noise as for its contrast.
    lit = min(1.0, max(float(image.mean()) / typical, 1e-12)) if data.noise == "poisson" else 1.0
    if not forward.keeps_constants:  # the data need not look like the scene, nor be in its units
        return rules.tv_weight(sigma, rules.contrast(data.start[index], 0), gain, forward.sharpness) / typical
    contrast = rules.contrast(image, lit * sigma**2) / math.sqrt(lit)
    return rules.tv_weight(sigma, contrast, gain, forward.sharpness) / typical


def automatic_weights(prior: Prior, setting: Setting, sigma: np.ndarray, data: Data) -> np.ndarray:
    """The parts of a sum share the work equally. A filter does nearly all of it, so its partners get a tenth."""
    level = effective_sigma(sigma, data)
    typical = intensities(data) if data.noise == "poisson" else np.ones_like(level)
    filters = [isinstance(part, Filter) for part in prior.parts]
    if data.noise == "impulse":
        tv = np.array([rules.impulse_tv_weight(share, data.forward) for share in sigma])
        own = tv / rules.pilot_weight(level, data.forward.gain * np.sqrt(data.share), data.forward.sharpness) * level
    else:
        own = level / typical
        tv = own if all(filters) else np.array([_tv_weight(data, i, level[i], typical[i]) for i in range(len(level))])
    share = (0.1 if any(filters) else 1) / max(1, filters.count(False))
    columns = [own if isinstance(part, Filter) else share * part.relative_weight(setting) * tv for part in prior.parts]
    return np.stack(columns, 1) * (rules.POISSON_FACTOR if data.noise == "poisson" else 1)
