"""Train a small network inside six iterations of the solver, with a new random PSF for each image."""

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import recon
from recon.functions import SquaredL2
from recon.operators import Blur
from recon.priors import DenoiserPenalty


def batch(count: int) -> tuple[Tensor, Blur, Tensor]:
    scenes = torch.rand(count, 1, 5, 5).repeat_interleave(4, -1).repeat_interleave(4, -2)
    psfs = torch.rand(count, 1, 5, 5) ** 4
    blur = Blur(psfs / psfs.sum((2, 3), keepdim=True), ndim=2)
    return scenes, blur, blur(scenes) + 0.02 * torch.randn(scenes.shape)


class Unrolled(torch.nn.Module):
    """It learns the denoiser, the weight of the data term, and that term's weight ρ in the solver's metric."""

    def __init__(self) -> None:
        super().__init__()
        self.first, self.last = torch.nn.Conv2d(1, 16, 3, padding=1), torch.nn.Conv2d(16, 1, 3, padding=1)
        self.logs = torch.nn.Parameter(torch.zeros(2))
        torch.nn.init.zeros_(self.last.weight)

    def denoise(self, x: Tensor) -> Tensor:
        return x - self.last(self.first(x - 0.5).relu())

    def forward(self, y: Tensor, blur: Blur) -> Tensor:
        u, (weight, rho) = recon.Variable(y), (10 * self.logs).exp()
        fit = recon.Term(SquaredL2(weight), blur @ u - y)
        problem = recon.Problem([fit, recon.Term(DenoiserPenalty(0.02, self.denoise), u)], batched=True)
        return recon.solve(problem, max_iter=6, tol=0, balance={fit: rho}, differentiable="unrolled")[u]


def psnr(result: Tensor, truth: Tensor) -> Tensor:
    return -10 * (result - truth).square().mean().log10()


torch.manual_seed(0)
model, (truth, blur, y) = Unrolled(), batch(32)
before = model(y, blur).detach()

optimiser = torch.optim.Adam(model.parameters(), lr=0.01)
for _ in range(60):
    scenes, own_blur, blurred = batch(8)
    optimiser.zero_grad()
    (-psnr(model(blurred, own_blur), scenes)).backward()
    optimiser.step()

after = model(y, blur).detach()
assert psnr(after, truth) > psnr(before, truth) + 3

figure, axes = plt.subplots(1, 3, figsize=(8, 3.1), layout="constrained")
for axis, (title, images) in zip(axes, {"Blurred": y, "Untrained": before, "Trained": after}.items(), strict=True):
    axis.imshow(images[0, 0], cmap="gray", vmin=0, vmax=1)
    axis.set(title=f"{title}, {psnr(images, truth):.1f} dB", xticks=[], yticks=[])
figure.savefig("unrolled.png")
