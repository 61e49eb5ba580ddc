"""Muon (Jordan et al. 2024) for the hidden layers, and Adam for the rest.

torch's own Muon takes no convolutions, and works in bfloat16, which is slow on most CPUs.
"""

import torch
from torch import Tensor, nn

_NARROWEST = 24  # a layer with fewer inputs or outputs is no hidden one


class Muon(torch.optim.Optimizer):
    def __init__(self, weights: list[nn.Parameter]) -> None:
        super().__init__([{"params": weights}], {"lr": 0.0})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for weight in group["params"]:
            momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight)).lerp_(weight.grad, 0.07)
            update = _orthogonalised(weight.grad.lerp(momentum, 0.93).flatten(1))
            weight.mul_(1 - 0.02 * group["lr"]).sub_(update.view(weight.shape), alpha=group["lr"])


def _orthogonalised(matrix: Tensor) -> Tensor:
    """The matrix with its singular values near one, by Newton–Schulz steps on its small Gram matrix."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T).T.contiguous()
    matrix = matrix / (matrix.norm() + 1e-12)
    gram, total = matrix @ matrix.T, (identity := torch.eye(len(matrix), device=matrix.device))
    for _ in range(5):
        factor = 3.4445 * identity - 4.775 * gram + 2.0315 * gram @ gram
        gram, total = factor @ gram @ factor, factor @ total
    return total @ matrix


def optimisers(network: nn.Module) -> tuple[Muon, torch.optim.Adam]:
    def is_hidden(weight: Tensor) -> bool:
        return weight.ndim == 4 and min(weight.shape[:2]) >= _NARROWEST

    weights = list(network.parameters())
    others = [weight for weight in weights if not is_hidden(weight)]
    return Muon(list(filter(is_hidden, weights))), torch.optim.Adam(others, betas=(0.9, 0.99), fused=True)
