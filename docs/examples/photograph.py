"""Deblur a shaken photograph, with its point-spread function (PSF) and without."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage
from skimage import data

import recon

# Simulate a shaken capture. With a photograph of your own, start from recon.io.read_image(path).to_float().
psf = recon.psf.motion(13, angle=30)
blurred = ndimage.convolve(data.astronaut() / 255, psf[..., None])[30:222, 130:322]
blurred += np.random.default_rng(0).normal(0, 0.01, blurred.shape)

known = recon.deblur(blurred, psf)
blind = recon.deblur(blurred, psf_size=21)  # with no PSF, recon estimates one of up to this width
print(known.noise)

panels = {"Shaken": blurred, "With the true PSF": known.image, "With an estimated PSF": blind.image}
figure, axes = plt.subplots(1, 4, figsize=(10, 2.8), layout="constrained")
for axis, (title, image) in zip(axes, {**panels, "That estimate": blind.psf / blind.psf.max()}.items(), strict=True):
    axis.imshow(image.clip(0, 1), cmap="gray")
    axis.set(title=title, xticks=[], yticks=[])
figure.savefig("photograph.jpg")
