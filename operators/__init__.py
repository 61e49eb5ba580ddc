"""Linear maps on torch tensors, each with an exact adjoint."""

from . import _names
from .base import LinearMap
from .blur import Blur
from .centre import find_centre
from .crop import Crop
from .fourier_sampling import FourierSampling
from .gradient import Gradient
from .identity import Identity
from .mask import Mask
from .matrix import Matrix
from .radon import Radon
from .symmetrized import SymmetrizedGradient
from .varying_blur import VaryingBlur
from .wavelet import Wavelet
from .wavelet_undecimated import UndecimatedWavelet
from .wrapped import Wrapped, adjoint_error

__all__ = [
    "Blur",
    "Crop",
    "FourierSampling",
    "Gradient",
    "Identity",
    "LinearMap",
    "Mask",
    "Matrix",
    "Radon",
    "SymmetrizedGradient",
    "UndecimatedWavelet",
    "VaryingBlur",
    "Wavelet",
    "Wrapped",
    "adjoint_error",
    "find_centre",
]

_names.give_way(__name__)
