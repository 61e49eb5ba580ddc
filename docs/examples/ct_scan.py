"""Reconstruct a CT slice from 45 noisy views, beside filtered back-projection."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from skimage import data, transform

import recon
from recon.operators import Radon

# Simulate a sinogram of shape (views, detectors). A measured one is -log(intensity / flat field).
truth, angles = transform.resize(data.shepp_logan_phantom(), (128, 128)), np.arange(0, 180, 4.0)
scanner = Radon(truth.shape, angles)
sinogram = scanner(torch.tensor(truth)).numpy()
sinogram += np.random.default_rng(0).normal(0, 0.3, sinogram.shape)

result = recon.restore(sinogram.astype(np.float32), scanner, truth.shape, bounds=(0, None))
back_projection = transform.iradon(sinogram.T, angles, output_size=128, circle=False)

panels = {"Truth": truth, "Filtered back-projection": back_projection, "recon": result.image}
figure, axes = plt.subplots(1, 3, figsize=(8, 3.1), layout="constrained")
for axis, (title, image) in zip(axes, panels.items(), strict=True):
    axis.imshow(image, cmap="gray", vmin=0, vmax=0.5)
    axis.set(title=title, xticks=[], yticks=[])
figure.savefig("ct_scan.jpg")
