"""The kernel step: the blur that takes the sharp picture's slopes g to the data's.

    minimise over k ≥ 0:  ‖k ∗ g − ∇y‖² + ‖g‖² · (ridge·‖k‖² + smoothing·‖∇k‖²)

Only the correlations of g over the kernel's width enter, so the problem is posed on a grid of twice that width,
however large the picture.
"""

import numpy as np
import torch
from torch import Tensor

from recon.engine import solve
from recon.estimate.blind.edges import GRADIENT
from recon.functions import Box, SquaredL2
from recon.operators import Blur
from recon.operators.sizes import fast_size
from recon.problem import Problem, Term, Variable

_RIDGE, _SMOOTHING = 0.05, 0.02
_ITERATIONS = 15


def refitted(kernel: np.ndarray, slopes: Tensor, target: Tensor, trust: float = 1.0) -> np.ndarray:
    """From ``kernel`` on, and of its odd shape, but of any sum. The others are (region, Y, X, 2), and periodic.

    More ``trust`` in the slopes weakens the two penalties, which takes more iterations.
    """
    size, (rows, columns) = slopes.shape[1:3], kernel.shape
    sharp, blurred = (torch.fft.rfft2(part.movedim(-1, 0)) for part in (slopes, target))
    own = _lags(torch.fft.irfft2((sharp.conj() * sharp).sum((0, 1)), size), rows - 1, columns - 1)
    cross = _lags(torch.fft.irfft2((sharp.conj() * blurred).sum((0, 1)), size), rows // 2, columns // 2)
    if not (power := float(own[rows - 1, columns - 1])) > 0:
        return kernel
    grid = fast_size(2 * rows - 1), fast_size(2 * columns - 1)

    def on_grid(values: Tensor) -> Tensor:
        return torch.nn.functional.pad(values, (0, grid[1] - columns, 0, grid[0] - rows))

    start = on_grid(torch.from_numpy(kernel).to(own))
    spectrum = Blur(own / power).transfer(grid, own).real
    # Cut off at the kernel's width, the correlation may have a negative spectrum. Raising that to zero adds a
    # quadratic, which is centred on the start, so that the steps still have the true minimiser as their fixed point.
    pull = on_grid(cross / power) + torch.fft.irfft2(torch.fft.rfft2(start) * (-spectrum).clamp_min(0), grid)
    penalties = _RIDGE + _SMOOTHING * GRADIENT.gram(grid, "fourier", own)  # type: ignore[operator]
    spectrum = spectrum.clamp_min(0) + penalties / trust
    root = Blur(torch.fft.fftshift(torch.fft.irfft2(spectrum.sqrt(), grid)))
    k = Variable(start, Box(0, on_grid(torch.full_like(cross, torch.inf))), linear=pull)
    problem = Problem([Term(SquaredL2(), root @ k, dual=root(start))])
    solution = solve(problem, max_iter=round(_ITERATIONS * trust**0.5), tol=0, scale=1.0, balance=1.0, fuse=False)
    if solution.status == "interrupted":
        raise KeyboardInterrupt
    found = solution[k][:rows, :columns].cpu().double().numpy().clip(0)
    return found if found.any() else kernel


def _lags(correlation: Tensor, rows: int, columns: int) -> Tensor:
    """Those up to so many rows and columns either way, with zero in the middle."""
    for axis, reach in enumerate((rows, columns)):
        lags = torch.arange(-reach, reach + 1, device=correlation.device)
        correlation = correlation.index_select(axis, lags % correlation.shape[axis])
    return correlation
