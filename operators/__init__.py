"""Linear maps on torch tensors, each with an exact adjoint."""

from operators.base import LinearMap
from operators.blur import Blur
from operators.crop import Crop
from operators.fourier_sampling import FourierSampling
from operators.gradient import Gradient
from operators.identity import Identity
from operators.mask import Mask
from operators.matrix import Matrix
from operators.radon import Radon
from operators.symmetrized import SymmetrizedGradient
from operators.wavelet import Wavelet
from operators.wavelet_undecimated import UndecimatedWavelet
from operators.wrapped import Wrapped, adjoint_error

from . import _names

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
    "Wavelet",
    "Wrapped",
    "adjoint_error",
]

_names.give_way(__name__)
