"""Chambolle and Pock's method, written out. It finds the minimiser, and the steps that every peer then gets."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from experiments.race.cache import Cache
from experiments.race.cases import Array, rms
from experiments.race.entry import Algorithm, Run, Steps, Watch
from experiments.race.reference import DRIFT
from experiments.race.scans.cases import Scan
from experiments.race.tuning import search


def completed(scan: Scan, steps: Steps) -> Steps:
    """``tau``, and the data's dual step as ``fit`` times the gradient's, with the largest ``sigma`` allowed."""
    return {**steps, "sigma": 1 / (steps["tau"] * scan.stacked_gain(steps["fit"]))}


def iterates(scan: Scan, steps: Steps, dtype: torch.dtype) -> Iterator[Tensor]:
    tau, sigma, y = steps["tau"], steps["sigma"], torch.from_numpy(scan.y).to(dtype)
    x = ahead = scan.start.to(dtype)
    fit, field = torch.zeros_like(y), x.new_zeros(2, *x.shape)
    while True:
        fit = (fit + sigma * steps["fit"] * (scan.operator(ahead) - y)) / (1 + sigma * steps["fit"])
        field[0, :-1] += sigma * ahead.diff(dim=0)
        field[1, :, :-1] += sigma * ahead.diff(dim=1)
        field /= (torch.hypot(*field) / scan.tv).clamp_min(1)
        slope = scan.operator.adjoint(fit) - field.sum(0) + field[0].roll(1, 0) + field[1].roll(1, 1)
        x, ahead = x - tau * slope, x - 2 * tau * slope
        yield x


def _build(scan: Any, steps: Steps, device: str) -> Run:
    def run(iterations: int, watch: Watch | None) -> Array:
        for x in itertools.islice(iterates(scan, completed(scan, steps), torch.float32), iterations):
            if watch is not None:
                watch(x.numpy())
        return x.numpy()

    return run


def _guess(scan: Scan) -> Steps:
    return {"tau": 0.005 / scan.tv, "fit": 8 / scan.gain}


def minimiser(scan: Scan, cache: Cache) -> Array:
    """In float64, until the second half of the run has moved the result by less than ``DRIFT``."""
    path = cache.folder / f"reference-{scan.digest()}.npy"
    if not path.exists():
        marks, mark = [], 32.0
        for count, x in enumerate(iterates(scan, completed(scan, _guess(scan)), torch.float64), 1):
            if count == round(mark):
                marks.append(x.numpy())
                mark *= 2 ** (1 / 3)
                if len(marks) > 3 and rms(marks[-4], marks[-1]) < DRIFT:
                    break
        np.save(path, marks[-1].astype(np.float32))
    return np.load(path)


def tuned(scan: Any, cache: Cache) -> Steps:
    def find() -> dict[str, Any]:
        found = search(Algorithm("plain", _build, {}), scan, minimiser(scan, cache), _guess(scan), (2, 2**0.5))
        return found | {"steps": completed(scan, found["steps"])}

    return dict(cache.record(f"steps-{scan.digest()}", find)["steps"])
