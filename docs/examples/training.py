"""Put a solve inside a training loop: learn the PSF with which deblurring best recovers known pictures."""

import matplotlib.pyplot as plt
import torch

import recon
from recon.operators import Blur

torch.manual_seed(0)
truth = torch.rand(2, 1, 6, 6).repeat_interleave(4, -1).repeat_interleave(4, -2)
true_psf = torch.tensor([[0.4, 0.1, 0.0], [0.0, 0.2, 0.0], [0.0, 0.1, 0.2]])
y = Blur(true_psf)(truth) + 0.01 * torch.randn_like(truth)


class Deblur(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.logits = torch.nn.Parameter(torch.zeros(9))
        self.log_weight = torch.nn.Parameter(torch.tensor(-4.0))

    def psf(self) -> torch.Tensor:
        return self.logits.softmax(0).view(3, 3)

    def forward(self, y: torch.Tensor) -> torch.Tensor:
        weight = self.log_weight.exp()
        return recon.deblur(y, self.psf(), boundary="periodic", prior="huber", weight=weight, differentiable=True).image


model, losses = Deblur(), []
optimiser = torch.optim.Adam(model.parameters(), lr=0.2)
for _ in range(25):
    optimiser.zero_grad()
    loss = (model(y) - truth).square().mean()
    loss.backward()
    optimiser.step()
    losses.append(loss.item())
assert losses[-1] < losses[0] / 5

figure, (curve, *axes) = plt.subplots(1, 3, figsize=(8, 2.8), layout="constrained")
curve.semilogy(losses)
curve.set(xlabel="step", ylabel="mean squared error")
for axis, (title, psf) in zip(axes, {"True PSF": true_psf, "Learned PSF": model.psf().detach()}.items(), strict=True):
    axis.imshow(psf, cmap="gray", vmin=0, vmax=0.4)
    axis.set(title=title, xticks=[], yticks=[])
figure.savefig("training.png")
