"""Scenes without noise of their own, and the noise of simulated devices."""

import numpy as np
from scipy import ndimage
from scipy.fft import dctn
from skimage import data


def photograph(side=192, colour=False):
    """Enlarged, as a camera's pixels are finer than its lens."""
    scene = data.coffee()[10 : 10 + side // 2, 330 : 330 + side // 2] / 255
    scene = ndimage.zoom(ndimage.gaussian_filter(scene, (0.7, 0.7, 0)), (2, 2, 1), order=3)
    return (0.1 + 0.8 * (scene if colour else scene.mean(2))).clip(0, 1)


def cells(shape=(160, 160), seed=0):
    """Blobs of many brightnesses on black, up to one."""
    rng = np.random.default_rng(seed)
    outline, light = (ndimage.gaussian_filter(rng.standard_normal(shape), width) for width in (5, 12))
    scene = ndimage.gaussian_filter((outline > 0.5 * outline.std()) * (0.2 + (light - light.min()) / np.ptp(light)), 1)
    return scene / scene.max()


def grain(shape, widths, sigma, seed=0):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), widths)
    return sigma * noise / noise.std()


def counted(photons, gain, offset, read, seed=0):
    rng = np.random.default_rng(seed)
    return offset + gain * rng.poisson(photons) + read * rng.standard_normal(photons.shape)


def band_deviations(noise):
    """Of the 8×8 DCT of a plane of pure noise."""
    patches = np.lib.stride_tricks.sliding_window_view(noise, (8, 8))[::3, ::3]
    return np.sqrt(np.square(dctn(patches, axes=(2, 3), norm="ortho")).mean((0, 1)))


def gain(result, y, truth):
    """In dB, over the input."""
    return 10 * np.log10(np.nanmean((y - truth) ** 2) / np.nanmean((getattr(result, "image", result) - truth) ** 2))
