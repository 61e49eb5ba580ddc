"""State a model of your own: split a picture into a piecewise flat part and sparse specks.

minimise ½‖u + s − y‖² + 0.07·TV(u) + 0.1·‖s‖₁  over 0 ≤ u ≤ 1 and s
"""

import matplotlib.pyplot as plt
import torch
from skimage import data

import recon
from recon.functions import L1, L21, Box, SquaredL2
from recon.operators import Gradient

torch.manual_seed(0)
truth = torch.tensor(data.camera()[60:252, 160:352] / 255, dtype=torch.float32)
y = truth + 0.05 * torch.randn_like(truth) + 0.8 * (torch.rand_like(truth) < 0.03)

picture = recon.Variable(y.clamp(0, 1), penalty=Box(0, 1))
specks = recon.Variable(torch.zeros_like(y), penalty=L1(0.1))
fit = recon.Term(SquaredL2(), picture + specks - y)
total_variation = recon.Term(L21(0.07), Gradient() @ picture)

solution = recon.solve(recon.Problem([fit, total_variation]), tol=1e-3)
print(solution.status, "after", solution.iterations, "iterations")

figure, axes = plt.subplots(1, 3, figsize=(8, 3.1), layout="constrained")
for axis, (title, image) in zip(axes, {"y": y, "u": solution[picture], "s": solution[specks]}.items(), strict=True):
    axis.imshow(image, cmap="gray", vmin=0, vmax=1)
    axis.set(title=title, xticks=[], yticks=[])
figure.savefig("own_model.jpg")
