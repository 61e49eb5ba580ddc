"""Every operator under test, one a line. A new operator joins the conformance suite by a line here."""

import numpy as np
import torch
from scipy import sparse

from operators import (
    Blur,
    Crop,
    FourierSampling,
    Gradient,
    Identity,
    Mask,
    Matrix,
    Radon,
    SymmetrizedGradient,
    UndecimatedWavelet,
    VaryingBlur,
    Wavelet,
    Wrapped,
)
from recon.kernels.wavelet import accelerate

BORDERS = ("periodic", "reflect", "zero", "valid")
METHODS = ("direct", "fft")


def noise(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64).to(dtype)


def each_blur(psf, borders=BORDERS):
    return {f"{border}-{method}": Blur(psf, border, method) for border in borders for method in METHODS}


ODD, EVEN, WIDE, CUBE = noise(3, 5, seed=1), noise(4, 4, seed=2), noise(5, 16, seed=3), noise(2, 3, 4, seed=4)
MIRRORED = np.outer([1, 2, 1], [1, 3, 5, 3, 1]) / 52
HOLES = noise(6, 7, seed=5) > 0
SPARSE = noise(6, 7) * HOLES
COILS = torch.view_as_complex(noise(3, 6, 7, 2, seed=6))
EVERY_OTHER = (slice(1, None, 2), slice(0, None, 3))

# The first shape of each line is small enough for a dense matrix.
PLANES = [(6, 7), (45, 45), (128, 127)]
THIN = [*PLANES, (1, 7), (7, 1), (1, 1)]
VOLUMES = [(3, 4, 5), (9, 8, 11)]

# name: (an operator or several variants of one, the shapes to try)
_LINES = {
    "identity": (Identity(), THIN),
    "matrix": (Matrix(noise(4, 7)), [(7,)]),
    "matrix-sparse": ({"scipy": Matrix(sparse.coo_array(SPARSE.numpy())), "torch": Matrix(SPARSE.to_sparse())}, [(7,)]),
    "mask": (Mask(HOLES), [(6, 7)]),
    "mask-weights": (Mask(noise(7)), [(6, 7), (1, 7)]),
    "crop": (Crop((6, 7), (slice(1, 4), slice(2, None))), [(6, 7)]),
    "crop-steps": (Crop((6, 7), EVERY_OTHER), [(6, 7)]),
    "crop-nothing": (Crop((6, 7), (slice(None), slice(None))), [(6, 7)]),
    "blur-asymmetric": (each_blur(ODD), PLANES),
    "blur-even": (each_blur(EVEN), PLANES),
    "blur-wider-than-image": (each_blur(WIDE, BORDERS[:3]), [(1, 7), (3, 2)]),
    "blur-mirrored": (each_blur(MIRRORED, ["reflect"]), [(6, 7), (2, 2), (1, 7)]),
    "blur-1d": (each_blur(noise(4)), [(7,)]),
    "blur-3d": (each_blur(CUBE), VOLUMES),
    "blur-varying": (VaryingBlur(noise(3, 2, 2, 3)), PLANES),
    "blur-varying-3d": (VaryingBlur(noise(2, 3, 2, 3, 2)), VOLUMES),
    "gradient": ({border: Gradient(2, border) for border in ("neumann", "periodic")}, THIN),
    "gradient-3d": ({border: Gradient(3, border, (2, 1, 0.5)) for border in ("neumann", "periodic")}, VOLUMES),
    "symmetrized": (SymmetrizedGradient(), [(*shape, 2) for shape in THIN]),
    "symmetrized-3d": (SymmetrizedGradient(3, (2, 1, 0.5)), [(2, 3, 4, 3), (9, 8, 11, 3)]),
    "wavelet": ({name: Wavelet(name) for name in ("haar", "db4", "sym5", "coif1", "bior2.2", "rbio3.1")}, THIN),
    "wavelet-dmey": (Wavelet("dmey", levels=1), [(6, 7)]),
    "wavelet-1d": (Wavelet("db2", ndim=1), [(13,)]),
    "wavelet-3d": ({name: Wavelet(name, levels=2, ndim=3) for name in ("db2", "bior2.2")}, VOLUMES),
    "undecimated": ({name: UndecimatedWavelet(name) for name in ("haar", "db4", "bior2.2")}, THIN),
    "undecimated-3d": (UndecimatedWavelet("db2", levels=2, ndim=3), VOLUMES),
    "fused-wavelet": (accelerate(Wavelet("bior2.2")), THIN),
    "fused-undecimated": (accelerate(UndecimatedWavelet("db2")), THIN),
    "radon": (Radon((6, 7), [0, 20, 45, 90, 133.3, -160]), [(6, 7)]),
    "radon-narrow": (Radon((6, 7), 4, detectors=3), [(6, 7)]),
    "fourier": ({"plain": FourierSampling(HOLES), "coils": FourierSampling(HOLES, COILS)}, [(6, 7)]),
    "fourier-3d": (FourierSampling(noise(3, 4, 5) > 0), [(3, 4, 5)]),
    "wrapped": (Wrapped(lambda x: x.cumsum(-1).flip(-2)[..., ::2], (6, 7)), [(6, 7)]),
    "wrapped-with-adjoint": (Wrapped(lambda x: x.roll(2, -1), (7,), lambda y: y.roll(-2, -1)), [(7,)]),
    "scaled": ({"identity": -3 * Identity(), "wavelet": Wavelet("db2") / 2, "gradient": 2 * Gradient()}, PLANES[:2]),
    "scaled-selection": ({"mask": 2 * Mask(HOLES), "blur": 0.5 * Blur(EVEN, "valid")}, [(6, 7)]),
    "sum": ({border: Blur(ODD) - 2 * Blur(EVEN, border) for border in BORDERS[:3]}, PLANES[:2]),
    "sum-with-identity": (Identity() - Blur(ODD), PLANES[:2]),
    "gradient-of-blur": ({border: Gradient(2, border) @ Blur(ODD) for border in ("neumann", "periodic")}, PLANES[:2]),
    "blur-of-gradient": (Blur(ODD) @ Gradient(2, "periodic"), PLANES[:2]),
    "blur-of-bands": (Blur(ODD) @ UndecimatedWavelet("haar", levels=1), PLANES[:2]),
    "blur-of-other-ndim": (Blur(noise(3)) @ Blur(ODD), PLANES[:2]),
    "hessian": (SymmetrizedGradient() @ Gradient(2, "periodic"), PLANES[:2]),
    "mask-of-blur": (Mask(HOLES) @ Blur(ODD), [(6, 7)]),
    "mask-of-valid-blur": (Mask(HOLES[:3, :4]) @ Blur(EVEN, "valid"), [(6, 7)]),
    "mask-of-gradient": (Mask(HOLES[..., None]) @ Gradient(), [(6, 7)]),
    "crop-of-blur": (Crop((6, 7), EVERY_OTHER) @ Blur(ODD), [(6, 7)]),
    "crop-of-valid-blur": (Crop((3, 4), EVERY_OTHER) @ Blur(EVEN, "valid"), [(6, 7)]),
    "crop-of-last-axis": (Crop((4,), (slice(1, 3),)) @ Blur(EVEN, "valid"), [(6, 7)]),
    "crop-of-mask": (Crop((6, 7), EVERY_OTHER) @ Mask(HOLES), [(6, 7)]),
    "crop-of-wavelet": (Crop((8, 8), EVERY_OTHER) @ Wavelet("db2"), [(8, 8)]),
    "mask-of-crop-of-blur": (Mask(HOLES[:3, :3]) @ Crop((6, 7), EVERY_OTHER) @ Blur(ODD), [(6, 7)]),
    "transpose": ({"blur": Blur(ODD, "valid").T, "wavelet": Wavelet("bior2.2", (8, 8)).T}, [(8, 8)]),
    "divergence": (Gradient().T, [(6, 7, 2)]),
}

CATALOGUE = {
    f"{name}-{variant}".rstrip("-"): (operator, shapes)
    for name, (operators, shapes) in _LINES.items()
    for variant, operator in (operators if isinstance(operators, dict) else {"": operators}).items()
}
