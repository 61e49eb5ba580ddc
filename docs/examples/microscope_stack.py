"""Deconvolve a widefield z-stack, with a PSF computed from the microscope's optics."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import signal

import recon

voxel = (0.25, 0.1, 0.1)  # micrometres along z, y and x
psf = recon.psf.widefield(na=1.4, wavelength=520, index=1.515, voxel=voxel, shape=(15, 31, 31))

# Simulate two stained membranes, and a camera that counts photons above an offset of 100.
z, y, x = np.meshgrid(*(step * np.arange(n) for step, n in zip(voxel, (24, 72, 72), strict=True)), indexing="ij")
truth = np.zeros(z.shape)
for (cz, cy, cx), radius in (((3, 3.6, 2.6), 1.6), ((3, 3.6, 5.4), 0.9)):
    truth += 1000 * np.exp(-(((np.sqrt((z - cz) ** 2 + (y - cy) ** 2 + (x - cx) ** 2) - radius) / 0.15) ** 2))
photons = signal.fftconvolve(truth, psf, "same").clip(0)
stack = 100 + np.random.default_rng(0).poisson(photons).astype(np.float32)

result = recon.deblur(stack, psf, axes="ZYX", spacing=voxel)
print(result.noise)

figure, axes = plt.subplots(2, 3, figsize=(8, 5.2), layout="constrained")
for column, (title, volume) in zip(
    axes.T, {"Truth": truth, "Stack": stack, "recon": result.image}.items(), strict=True
):
    column[0].imshow(volume[12], cmap="magma")
    column[0].set(title=f"{title}, from above", xticks=[], yticks=[])
    column[1].imshow(volume[:, 36], cmap="magma", aspect=voxel[0] / voxel[2])
    column[1].set(title="from the side", xticks=[], yticks=[])
figure.savefig("microscope_stack.jpg")
