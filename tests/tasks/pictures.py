"""Small pictures and measures for the tests of the tasks."""

import numpy as np
from skimage import data


def photograph(side=48):
    return data.camera()[::2, ::2][40 : 40 + side, 90 : 90 + side] / 255


def colour_photograph(side=48):
    return data.coffee()[::3, ::3][20 : 20 + side, 70 : 70 + side] / 255


def noisy(image, sigma, seed=0):
    return image + sigma * np.random.default_rng(seed).standard_normal(image.shape)


def rms(first, second=0):
    return float(np.sqrt(np.mean((np.asarray(first, float) - np.asarray(second, float)) ** 2)))


def psnr(image, truth):
    return -20 * np.log10(rms(image, truth))


def asymmetric(*shape, seed=1):
    """A PSF with no symmetry, and a peak that keeps its blur well conditioned."""
    kernel = np.random.default_rng(seed).random(shape)
    kernel[tuple(length // 2 for length in shape)] += kernel.sum() / 2
    return kernel / kernel.sum()
