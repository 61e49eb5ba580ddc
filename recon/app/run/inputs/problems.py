"""Models for ``task=problem``. Each builds a ``Problem`` from a clean image, and simulates its own data."""

import torch
from torch import Tensor

from recon.functions import L21, Box, SquaredL2
from recon.operators import Gradient, Wrapped
from recon.problem import Problem, Term, Variable


def rows_and_blur(image: Tensor, seed: int = 0, rows: int = 39, run: int = 24, cut: bool = True) -> Problem:
    """Recover a grey image from some noisy ``rows`` and a noisy copy under a varying blur.

    This is the model of Bùi, Combettes and Woodstock (ICASSP 2022), for values in [0, 255]:
    TV + 10 Σ ‖row_k − b_k‖ + 5 Σ ‖H_k x − c_k‖², where H_k gives a ``run`` of pixels, at 28.5 and 27.8 dB. Each term
    is positively homogeneous, so for values in [0, 1] the square's weight grows by 255. The blur is our own: a Gaussian
    whose σ grows from 1 to 2 pixels along each axis. Without ``cut``, the same model is three blocks.
    """
    if image.ndim != 2 or image.shape[1] % run or not 0 < rows <= len(image):
        raise ValueError(
            f"this model needs a grey image of at least {rows} rows, whose width is a multiple of {run}, "
            f"not shape {tuple(image.shape)}"
        )
    generator, (height, width) = torch.Generator().manual_seed(seed), image.shape
    kept = torch.randperm(height, generator=generator)[:rows].sort().values.to(image.device)
    down, across = (_widening_blur(length).to(image) for length in image.shape)
    pick = Wrapped(lambda x: x[kept], image.shape, lambda y: torch.zeros_like(image).index_copy(0, kept, y))
    blur = Wrapped(lambda x: down @ x @ across.T, image.shape, lambda y: down.T @ y @ across)

    def noisy(clean: Tensor, decibels: float) -> Tensor:
        noise = torch.randn(clean.shape, generator=generator).to(clean)
        return clean + noise * (clean.norm() / noise.norm() * 10 ** (-decibels / 20))

    u = Variable(torch.zeros_like(image), Box(0, 1))
    runs = (height, width // run) if cut else None
    return Problem(
        [
            Term(L21(1.0), Gradient() @ u, name="total variation"),
            Term(L21(10.0), pick @ u - noisy(pick(image), 28.5), name="rows", blocks=rows if cut else None),
            Term(SquaredL2(10.0 * 255), blur @ u - noisy(blur(image), 27.8), name="blur", blocks=runs),
        ]
    )


def _widening_blur(length: int) -> Tensor:
    places = torch.arange(length, dtype=torch.float64)
    distances = (places - places[:, None]) / torch.linspace(1, 2, length, dtype=torch.float64)[:, None]
    taps = torch.where(distances.abs() <= 4, torch.exp(-distances.square() / 2), 0)
    return taps / taps.sum(1, keepdim=True)
