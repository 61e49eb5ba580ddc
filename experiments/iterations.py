"""Iterations to come within RMS 1e-3 of the minimiser, in each geometry: ``python -m experiments.iterations``."""

from typing import Any

import numpy as np
import skimage.data
import torch
from torch import Tensor

import recon
from recon.functions import L1, L21, Box, KullbackLeibler, SquaredL2
from recon.operators import Blur, Gradient, Mask, Wavelet

#: The graph geometry with its weights tuned by a grid search, in the trials that preceded the engine.
TUNED = {"denoise": 20, "deblur": 44, "wavelets, box": 28, "poisson": 64, "inpaint": 98}


def camera() -> Tensor:
    return torch.tensor(skimage.data.camera()[96:352, 128:384].reshape(128, 2, 128, 2).mean((1, 3)) / 255)


def model(name: str, dtype: torch.dtype) -> recon.Problem:
    clean, rng = camera(), np.random.default_rng(0)
    noise, blur = torch.tensor(rng.standard_normal(clean.shape)), Blur(recon.psf.gaussian(1.6))
    kept = torch.tensor(rng.random(clean.shape) >= 0.7)
    y = {
        "denoise": clean + 0.1 * noise,
        "poisson": torch.tensor(rng.poisson(200 * blur(clean).numpy()) / 200),
        "inpaint": kept * (clean + 0.01 * noise),
    }.get(name, blur(clean) + 0.01 * noise)
    u = recon.Variable(y.to(dtype), Box(0, 1) if name in ("wavelets, box", "poisson") else None)
    fit = {
        "denoise": recon.Term(SquaredL2(), u - y),
        "poisson": recon.Term(KullbackLeibler(y.clamp_min(0)), blur @ u),
        "inpaint": recon.Term(SquaredL2(), Mask(kept) @ u - y),
    }.get(name, recon.Term(SquaredL2(), blur @ u - y))
    weight = {"denoise": 0.1, "deblur": 1e-3, "wavelets, box": 7e-4, "poisson": 1e-2, "inpaint": 5e-3}[name]
    terms = [fit, recon.Term(L21(weight), Gradient(2, "periodic") @ u)]
    if name == "wavelets, box":
        terms.append(recon.Term(L1(3e-4), Wavelet("db4", clean.shape) @ u))
    return recon.Problem(terms)


def iterations_needed(problem: recon.Problem, limit: int = 2000, **options: Any) -> int:
    """The first iteration that is near a long run's answer, or ``limit``."""
    best = recon.solve(problem, tol=2e-5, scale=1.0).primal[0]

    def near(progress: recon.engine.Progress) -> bool:
        assert progress.iterate is not None
        return bool((progress.iterate()[0] - best).square().mean() <= 1e-6)

    return recon.solve(problem, tol=0, scale=1.0, max_iter=limit, callback=near, **options).iterations


def main() -> None:
    problems, limit = [model(name, torch.float64) for name in TUNED], 2000
    print("| Geometry | " + " | ".join(TUNED) + " |\n|" + "---|" * (1 + len(TUNED)))
    for geometry in ("euclidean", "scalar", "graph"):
        counts = [iterations_needed(problem, limit, geometry=geometry) for problem in problems]
        print(f"| {geometry} | " + " | ".join(str(n) if n < limit else f"> {limit}" for n in counts) + " |")
    stops = [recon.solve(problem, tol=1e-3, scale=1.0).iterations for problem in problems]
    print("| graph, until it stops by itself | " + " | ".join(map(str, stops)) + " |")


if __name__ == "__main__":
    main()
