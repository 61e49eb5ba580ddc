"""How often the default does harm: ``python -m experiments.harm [FIRST_SEED [COUNT]]``.

Each seed draws a picture and a degradation, which may be none. The result is harmed if it is over 0.5 dB further from
the truth than the input, and under 45 dB.
"""

import argparse
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.random import Generator
from skimage import data, transform

import recon
from experiments.quality import header, row
from experiments.training.drawings import DRAWINGS, log_uniform
from experiments.training.scenes import drawing
from recon.app.run.config.degradations import DEGRADATIONS, Exposure

_PHOTOGRAPHS = (
    "astronaut brick camera cell chelsea coffee coins grass gravel immunohistochemistry moon page rocket text"
)
#: The range of each key of each degradation.
_RANGES: dict[str, dict[str, tuple[float, float]]] = {
    "none": {},
    "gaussian": {"sigma": (0.003, 0.2)},
    "poisson": {"peak": (5, 5000), "background": (0.01, 10)},
    "camera": {"peak": (100, 3000), "read_noise": (0.5, 3), "quality": (75, 98)},
    "microscope": {"peak": (10, 1000), "read_noise": (0.5, 4), "offset": (1, 50)},
    "salt_and_pepper": {"fraction": (0.005, 0.3)},
    "few_photons": {"mean": (0.03, 1)},
    "speckle": {"looks": (1, 50)},
    "uneven": {"level": (0.01, 0.15)},
    "rows": {"level": (0.005, 0.08)},
    "columns": {"level": (0.005, 0.08)},
    "jpeg": {"jpeg_quality": (10, 90)},
}
_ODDS = {"none": 3, "gaussian": 2}


class Outcome(NamedTuple):
    content: str
    degradation: str
    before: float
    after: float

    @property
    def is_harmed(self) -> bool:
        return self.after < min(self.before - 0.5, 45)


@cache
def _photograph(name: str, halved: bool) -> np.ndarray:
    picture = np.atleast_3d(getattr(data, name)() / 255)
    return transform.downscale_local_mean(picture, (2, 2, 1))[:-1, :-1] if halved else picture


def _chart(rng: Generator) -> np.ndarray:
    """A kind of picture that the networks have never seen."""
    canvas = FigureCanvasAgg(figure := Figure((3, 3), dpi=int(rng.integers(70, 110))))
    axes, points = figure.subplots(), rng.standard_normal((2, round(log_uniform(rng, 50, 2000))))
    plots: list[Callable[[], Any]] = [
        lambda: axes.plot(points.cumsum(1).T, linewidth=rng.uniform(0.5, 1.5)),
        lambda: axes.scatter(points[0], points[1], s=rng.uniform(1, 10), c=points[0]),
        lambda: axes.hist(points[0], hatch="xx"),
        lambda: axes.contourf(rng.standard_normal((9, 9))),
    ]
    plots[rng.integers(len(plots))]()
    axes.grid(bool(rng.integers(2)))
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3] / 255


def pair(seed: int) -> tuple[str, str, np.ndarray, np.ndarray]:
    """The names of the content and the degradation, the input and the truth."""
    rng = np.random.default_rng([23, seed])
    kind, side = rng.random(), int(rng.integers(128, 257))
    if kind < 0.4:
        picture = _photograph(content := rng.choice(_PHOTOGRAPHS.split()), halved := bool(rng.integers(2)))
        content = f"{'halved ' * halved}photograph {content}"
    elif kind < 0.5:
        content, picture = "chart", _chart(rng)
    else:
        picture = drawing(content := rng.choice(list(DRAWINGS)), rng, side)
        content = f"drawing {content}"
    top, left = (rng.integers(max(length - side, 0) + 1) for length in picture.shape[:2])
    truth = picture[top : top + side, left : left + side].clip(0, 1)
    truth = truth.mean(2) if truth.shape[2] == 1 or rng.random() < 0.4 else truth
    odds = np.array([_ODDS.get(name, 1) for name in _RANGES])
    name = rng.choice(list(_RANGES), p=odds / odds.sum())
    keys = {key: log_uniform(rng, *ends) for key, ends in _RANGES[name].items()}
    y = DEGRADATIONS[name].add(truth, Exposure("YXC"[: truth.ndim], 1.0, rng), **keys)
    truth = DEGRADATIONS[name].truth(truth, 1.0, **keys) + keys.get("background", 0) / keys.get("peak", 1)
    return str(content), str(name), y.astype(np.float32), truth


def outcome(seed: int) -> Outcome:
    content, degradation, y, truth = pair(seed)
    before, after = (-10 * np.log10(np.mean((x - truth) ** 2) + 1e-12) for x in (y, recon.denoise(y).image))
    return Outcome(content, degradation, before, after)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=200_000)
    parser.add_argument("count", type=int, nargs="?", default=600)
    given = parser.parse_args()
    found = {seed: outcome(seed) for seed in range(given.first, given.first + given.count)}
    print(header("Degradation", "Pairs", "Harmed", "Median gain, dB"))
    for name in (*_RANGES, "All"):
        if own := [one for one in found.values() if name in (one.degradation, "All")]:
            gain = "" if name in ("none", "All") else np.median([one.after - one.before for one in own])
            print(row(name, len(own), sum(one.is_harmed for one in own), gain))
    print("\n" + header("Content", "Pairs", "Harmed", "Median gain where there is noise, dB"))
    for kind in ("photograph", "halved photograph", "chart", "drawing"):
        if own := [one for one in found.values() if one.content.startswith(kind)]:
            gain = np.median([one.after - one.before for one in own if one.degradation != "none"])
            print(row(kind, len(own), sum(one.is_harmed for one in own), gain))
    for seed, one in found.items():
        if one.is_harmed:
            print(f"seed {seed}: {one.content}, {one.degradation}, from {one.before:.1f} to {one.after:.1f} dB")


if __name__ == "__main__":
    main()
