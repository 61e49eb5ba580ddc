"""deepinv's TV denoiser and its Chambolle–Pock solver, PDCP.

Its proximal-gradient solvers need an inner loop for TV, which is far slower. The stack of terms, the Poisson term and
the 3-D blur are written here. The wavelet transform is the plain torch one of ``operators``, since deepinv's own has
other borders.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from deepinv import models, optim, physics
from deepinv.utils import TensorList
from torch import Tensor

from experiments.race.cases import LEVELS, WAVELET, Array, Case
from experiments.race.entry import Algorithm, Run, Steps, Watch, dual_step, primal_dual_guess
from operators import Wavelet
from operators.structure import trailing


def algorithms(case: Case) -> list[Algorithm]:
    if case.psf is None:
        return [Algorithm("TVDenoiser", _denoiser, {"tau": 0.05, "slack": 0.2})]
    return [Algorithm("PDCP", _primal_dual, primal_dual_guess(case))]


def _tensor(array: Array, case: Case, device: str) -> Tensor:
    """As (batch, 1, *space)."""
    return torch.from_numpy(array).reshape(-1, 1, *array.shape[-len(case.space) :]).to(device)


def _denoiser(case: Case, steps: Steps, device: str) -> Run:
    y = _tensor(case.y, case, device)

    @torch.no_grad()
    def run(iterations: int, watch: Watch | None) -> Array:
        denoiser = models.TVDenoiser(tau=steps["tau"], rho=2 - steps["slack"], n_it_max=iterations, crit=0)
        if watch is None:
            return denoiser(y, case.tv).cpu().numpy()
        denoiser.n_it_max = 1  # it has no callback, but each call goes on from the last
        for _ in range(iterations):
            x = denoiser(y, case.tv).cpu().numpy()
            watch(x)
        return x

    return run


@dataclass
class _Block:
    forward: Callable[[Tensor], Tensor]
    backward: Callable[[Tensor], Tensor]
    dual_prox: Callable[[Tensor, float], Tensor]
    ratio: float = 1.0


class _Stack(optim.Prior):
    """The sum of the blocks' functions. The solver has one dual step, so ``K`` scales each block to give it its own."""

    def __init__(self, blocks: list[_Block]) -> None:
        super().__init__()
        self.blocks = blocks

    def K(self, x: Tensor) -> Any:
        return TensorList([b.forward(x) if b.ratio == 1 else b.ratio * b.forward(x) for b in self.blocks])

    def K_adjoint(self, duals: Any) -> Tensor:
        first, *others = (block.backward(dual) for block, dual in zip(self.blocks, duals, strict=True))
        return sum(others, first)

    def prox_conjugate(self, x: Any, *args: Any, gamma: float = 1.0, **kwargs: Any) -> Any:
        return TensorList([b.dual_prox(part, gamma * b.ratio) for b, part in zip(self.blocks, x, strict=True)])


class _Fit(optim.DataFidelity):
    def __init__(self, prox: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.fixed_prox = prox

    def prox(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return self.fixed_prox(x)


def _primal_dual(case: Case, steps: Steps, device: str) -> Run:
    y, start, shape, frame = _tensor(case.y, case, device), _tensor(case.start(), case, device), case.shape, case.frame
    transfer = torch.from_numpy(case.transfer()).to(device, torch.complex64)
    mirrored, tau = transfer.conj().resolve_conj(), steps["tau"]

    def through(x: Tensor, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(torch.fft.rfftn(x, shape) * spectrum, shape)

    def fit_dual_prox(v: Tensor, step: float) -> Tensor:
        return (1 + v - ((v - 1).square() + 4 * step * y).sqrt()) / 2 if case.poisson else (v - step * y) / (1 + step)

    tv = models.TVDenoiser()
    blocks = [_Block(tv.nabla, tv.nabla_adjoint, lambda v, step: tv.prox_sigma_g_conj(v, case.tv))]
    if "fit" in steps:
        padding = [width for margin in reversed(case.margins) for width in margin]
        blocks.append(
            _Block(
                lambda x: through(x, transfer)[trailing(frame)],
                lambda v: through(torch.nn.functional.pad(v, padding), mirrored),
                fit_dual_prox,
                steps["fit"],
            )
        )
    if "wavelet" in steps:
        transform, high = Wavelet(WAVELET, shape, LEVELS), torch.from_numpy(case.detail_weights()).to(device)
        low = -high
        blocks.append(_Block(transform, transform.adjoint, lambda v, step: v.clamp(low, high), steps["wavelet"]))
    if "box" in steps:
        blocks.append(_Block(lambda x: x, lambda v: v, lambda v, step: v - v.clamp(0, step), steps["box"]))
    if case.diagonal_fit:  # as BlurFFT's prox_l2, which is 2-D only and transforms y again at each call
        pull, gain = tau * through(y, mirrored), 1 / (1 + tau * transfer.abs().square())
        fit = _Fit(lambda x: through(x + pull, gain))
    else:
        fit = _Fit(lambda x: x.clamp(0, 1) if case.box else x)
    stack, sigma = _Stack(blocks), dual_step(case, steps)
    initial = {"est": (start, start, stack.K(torch.zeros_like(start)))}

    def run(iterations: int, watch: Watch | None) -> Array:
        solver = optim.PDCP(stack.K, stack.K_adjoint, fit, stack, 1.0, tau, sigma, max_iter=iterations, g_first=True)
        if watch is not None:
            iterator = solver.fixed_point.iterator
            iterator.register_forward_hook(lambda module, args, state: watch(state["est"][0].cpu().numpy()))
        return solver(y, physics.Denoising(), init=dict(initial)).cpu().numpy()

    return run
