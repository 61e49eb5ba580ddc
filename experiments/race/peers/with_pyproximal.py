"""PyProximal's Chambolle–Pock solver, on PyLops operators.

Its ADMM solvers take one term or solve their x-step by conjugate gradients. The periodic blur, its proximity operator
and the Poisson term are written here; the FFTs are SciPy's, on every core.
"""

import math
from typing import Any

import numpy as np
import pylops
import pyproximal
from pyproximal.optimization.primaldual import PrimalDual
from scipy import fft

from experiments.race.cases import LEVELS, WAVELET, Array, Case
from experiments.race.entry import Algorithm, Run, Steps, Watch, dual_step, primal_dual_guess


def algorithms(case: Case) -> list[Algorithm]:
    # Denoising is strongly convex, which rewards a primal step that falls as 1/n.
    guess = {"tau": 0.5, "decay": 0.5} if case.psf is None else primal_dual_guess(case)
    return [Algorithm("PrimalDual", _primal_dual, guess)]


class _Unmonitored(pyproximal.ProxOperator):
    def __call__(self, x: Array) -> float:
        return 0.0  # the solver asks once, for a log that nobody reads


class _Free(_Unmonitored):
    def prox(self, x: Array, tau: float) -> Array:
        return x


class _BlurredFit(_Unmonitored):
    """½‖psf ∗ x − y‖², for one fixed step."""

    def __init__(self, case: Case, tau: float) -> None:
        super().__init__()
        transfer = case.transfer().astype(np.complex64)
        self.shape, self.gain = case.shape, 1 / (1 + tau * abs(transfer) ** 2)
        self.pull = tau * transfer.conj() * fft.rfftn(case.y)

    def prox(self, x: Array, tau: float) -> Array:
        spectrum = (fft.rfftn(x.reshape(self.shape), workers=-1) + self.pull) * self.gain
        return fft.irfftn(spectrum, self.shape, workers=-1).ravel()


class _Poisson(_Unmonitored):
    def __init__(self, y: Array) -> None:
        super().__init__()
        self.y = y

    def proxdual(self, x: Array, tau: float) -> Array:
        return (1 + x - np.sqrt((x - 1) ** 2 + 4 * tau * self.y)) / 2


class _Stack(_Unmonitored):
    """Like ``pyproximal.VStack``, but with a dual step for each block, and through each block's own ``proxdual``."""

    def __init__(self, blocks: list[tuple[Any, Any, float]]) -> None:
        super().__init__()
        self.blocks = blocks
        self.ends = np.cumsum([operator.shape[0] for _, operator, _ in blocks])[:-1]

    def proxdual(self, x: Array, tau: float) -> Array:
        pairs = zip(self.blocks, np.split(x, self.ends), strict=True)
        return np.concatenate([function.proxdual(part, tau * ratio) for (function, _, ratio), part in pairs])


def _operator(forward: Any, backward: Any, rows: int, columns: int) -> Any:
    return pylops.FunctionOperator(forward, backward, rows, columns, dtype="float32")


def _blur(case: Case) -> Any:
    transfer = case.transfer().astype(np.complex64)
    mirrored = transfer.conj()

    def through(x: Array, spectrum: Array) -> Array:
        return fft.irfftn(fft.rfftn(x, workers=-1) * spectrum, case.shape, workers=-1)

    shape, frame, margins = case.shape, case.frame, case.margins
    return _operator(
        lambda x: through(x.reshape(shape), transfer)[frame].ravel(),
        lambda y: through(np.pad(y.reshape(case.y.shape), margins), mirrored).ravel(),
        case.y.size,
        math.prod(shape),
    )


def _stepped(operator: Any, ratio: float) -> Any:
    """The solver has one dual step. Scaling a block's forward map, and not its adjoint, gives that block its own."""
    return _operator(lambda x: ratio * operator.matvec(x), operator.rmatvec, *operator.shape)


def _primal_dual(case: Case, steps: Steps, device: str) -> Run:
    y, start = case.y.ravel(), case.start().ravel()
    differences = [pylops.FirstDerivative(case.shape, axis, kind="forward", dtype="float32") for axis in case.space]
    blocks = [(pyproximal.L21(len(case.space), case.tv), pylops.VStack(differences, dtype="float32"), 1.0)]
    if "fit" in steps:
        blocks.append((_Poisson(y) if case.poisson else pyproximal.L2(b=y), _blur(case), steps["fit"]))
    if "wavelet" in steps:
        transform = pylops.signalprocessing.DWT2D(case.shape, wavelet=WAVELET, level=LEVELS, dtype="float32")
        blocks.append((pyproximal.L1(case.detail_weights().ravel()), transform, steps["wavelet"]))
    if "box" in steps:
        blocks.append((pyproximal.Box(0, 1), pylops.Identity(start.size, dtype="float32"), steps["box"]))
    dual, stack, _ = blocks[0]
    if len(blocks) > 1:
        dual = _Stack(blocks)
        stack = pylops.VStack([*differences, *(_stepped(*block[1:]) for block in blocks[1:])], dtype="float32")
    if case.diagonal_fit:
        primal = pyproximal.L2(b=y) if case.psf is None else _BlurredFit(case, steps["tau"])
    else:
        primal = pyproximal.Box(0, 1) if case.box else _Free()
    mu = dual_step(case, steps)

    def run(iterations: int, watch: Watch | None) -> Array:
        fall = 1 + steps.get("decay", 0.0) * steps["tau"] * np.arange(iterations)
        return PrimalDual(primal, dual, stack, start, steps["tau"] / fall, mu * fall, niter=iterations, callback=watch)

    return run
