"""Priors for the ``prior=`` of a task. They add: ``TV() + Wavelet("sym4")``."""

from recon.tasks.filters import Denoiser, Frame
from recon.tasks.prior import Prior, Setting
from recon.tasks.sparsity import Undecimated, Wavelet
from recon.tasks.variation import TGV, TV, AnisotropicTV, ColorTV, Huber

__all__ = [
    "TGV",
    "TV",
    "AnisotropicTV",
    "ColorTV",
    "Denoiser",
    "Frame",
    "Huber",
    "Prior",
    "Setting",
    "Undecimated",
    "Wavelet",
]
