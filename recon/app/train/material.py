"""Read the images of a training job, and set a part of them aside."""

import hashlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from statistics import median

import numpy as np

from recon.app.run.config.checks import simulated
from recon.app.run.config.keywords import degradation_keys
from recon.app.run.config.schema import Config
from recon.app.run.inputs.cases import Case, Cases
from recon.network.denoiser import PERIOD
from recon.network.own_weights import TrainedFor
from recon.noise import Gaussian
from recon.training.examples import Example, Pair, Reading, reading_of

_EVERY, _MOST_HELD = 5, 8  # one image in so many is held out, up to so many
_STRIP = (0.4, 0.6)  # of the width: with fewer images, this is held out of each
_NARROWEST = 10 * PERIOD // 2 + 8  # at which the strip has room for a patch
_MOST_VALUES, _LEAST_SIDE = 1 << 26, 256  # of all images together, and of the part that is kept of one
_ENOUGH_VALUES, _MOST_DRAWS = 1 << 23, 8  # a few clean images are degraded several times
_UNREAD = 3.0  # times the level that recon reads: the network cannot make up for more


@dataclass
class Material:
    examples: list[Example] = field(default_factory=list)
    held_out: list[Example] = field(default_factory=list)
    #: The pairs to score, by name, and the columns of each that count.
    scored: list[tuple[str, Pair, slice]] = field(default_factory=list)


@dataclass(frozen=True)
class Images:
    """Each pair with its name, and whether it is a further draw of the noise."""

    pairs: list[tuple[str, Pair, bool]]
    source: str

    @classmethod
    def of(cls, config: Config, advance: Callable[[float], None]) -> "Images":
        cases = Cases(config)
        count, pairs = len(cases.dataset.names), list[tuple[str, Pair, bool]]()
        for index in range(count):
            pairs += _pairs(cases, index, count, False)
            advance(1 / count)
        values = sum(pair.noisy.size for _, pair, _ in pairs)
        for draw in range(1, min(_ENOUGH_VALUES // values, _MOST_DRAWS)) if simulated(config) else ():
            again = Cases(config, draw)
            pairs += [pair for index in range(count) for pair in _pairs(again, index, count, True)]
        keys = ", ".join(f"{name} {value}" for name, value in degradation_keys(config).items())
        return cls(pairs, f"simulated {config.degradation.noise} ({keys})" if simulated(config) else "pairs")

    @property
    def digest(self) -> str:
        digest = hashlib.sha256()
        for _, pair, _ in self.pairs:
            digest.update(pair.noisy.tobytes() + pair.truth.tobytes())
        return digest.hexdigest()

    def measured(self, advance: Callable[[float], None]) -> tuple[Material, TrainedFor]:
        """If recon cannot read the noise, the network is told its true level, now and whenever it is used."""
        pairs = [pair for _, pair, _ in self.pairs]
        if not (sigma := median(pair.sigma for pair in pairs)):
            raise ValueError("the images equal their truths, so there is no noise to learn")
        readings = []
        for pair in pairs:
            readings.append(reading_of(pair))
            advance(1 / len(pairs))
        shares = [reading.noise.level / (pair.sigma or math.inf) for reading, pair in zip(readings, pairs, strict=True)]
        if not (is_measured := median(shares) * _UNREAD > 1):
            readings = [reading_of(pair, noise=Gaussian(sigma)) for pair in pairs]
        usual = sorted((one for one in readings if one.examples), key=lambda one: one.noise.level)
        noise, scale, _ = usual[len(usual) // 2]
        facts = TrainedFor(self.source, str(noise), sigma, is_measured, noise.level, noise.level / scale)
        return self._parted(readings), facts

    def _parted(self, readings: list[Reading]) -> Material:
        names, found = list(dict.fromkeys(name for name, *_ in self.pairs)), Material()
        count = min(len(names) // _EVERY, _MOST_HELD)
        held = {names[(2 * k + 1) * len(names) // (2 * count)] for k in range(count)}
        for (name, pair, is_repeat), reading in zip(self.pairs, readings, strict=True):
            width = pair.noisy.shape[pair.axes.index("X")]
            if held:
                kept, aside = ([], reading.examples) if name in held else (reading.examples, [])
                columns = slice(None)
            else:
                kept = [one.columns(*ends) for one in reading.examples for ends in ((0, _STRIP[0]), (_STRIP[1], 1))]
                aside = [one.columns(*_STRIP) for one in reading.examples]
                columns = slice(*(round(share * width) for share in _STRIP))
            found.examples += _large_enough(kept)
            if not is_repeat and (not held or name in held):
                found.held_out += _large_enough(aside)
                found.scored.append((name, pair, columns))
        if not (found.examples and found.held_out):
            raise ValueError(
                f"these images are too small, or show no noise: training needs {_EVERY} of {PERIOD} pixels a side, or "
                f"one that is {_NARROWEST} wide"
            )
        return found


def _large_enough(examples: list[Example]) -> list[Example]:
    return [one for one in examples if min(one.noisy.shape[2:]) >= PERIOD]


def _pairs(cases: Cases, index: int, count: int, is_repeat: bool) -> Iterator[tuple[str, Pair, bool]]:
    """The planes or volumes of one file. Of a large set, only a part of each is kept in memory."""
    try:
        case = cases.make(index)
        noisy, truth = _checked(case)
    except (ValueError, OSError) as error:
        raise ValueError(f"{cases.dataset.names[index]}: {error}") from error
    lead, rng = case.axes.count("B"), np.random.default_rng([cases.config.seed, index])
    noisy, truth = (part.reshape(-1, *part.shape[lead:]) for part in (noisy, truth))
    size = [noisy.shape[1:][case.axes[lead:].index(letter)] for letter in "YX"]
    side = max(math.isqrt(_MOST_VALUES * math.prod(size) // (count * noisy.size)), _LEAST_SIDE)
    for pair in map(Pair, noisy, truth, [case.axes[lead:]] * len(noisy)):
        starts = [2 * int(rng.integers(max(length - side, 0) // 2 + 1)) for length in size]
        part = pair.part(*(slice(start, start + side) for start in starts))
        yield case.name, Pair(part.noisy.astype(np.float32), part.truth.astype(np.float32), part.axes), is_repeat


def _checked(case: Case) -> tuple[np.ndarray, np.ndarray]:
    noisy, truth = case.observed, case.truth
    assert truth is not None
    if truth.shape != noisy.shape:
        raise ValueError(f"the image has shape {noisy.shape}, but its truth has {truth.shape}")
    means = noisy.mean(dtype=np.float64), truth.mean(dtype=np.float64)
    if abs(means[0] - means[1]) > 2 * min(noisy.std(), truth.std()) + (noisy - truth).std():
        raise ValueError(f"its mean is {means[0]:.4g} and its truth's is {means[1]:.4g}: bring them to one scale")
    return noisy, truth
