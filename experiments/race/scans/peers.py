"""Each peer's Chambolle–Pock solver on a scan.

PyProximal and deepinv get recon's own operator, so that only the solvers race. SCICO needs one in JAX: the MRI one is
written here, and it sits tomography out, since its projector is another discretisation with another minimiser.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from experiments.race.cases import Array
from experiments.race.entry import Run, Steps, Watch
from experiments.race.scans.cases import Scan
from operators import FourierSampling


def with_deepinv(scan: Scan, steps: Steps) -> Run:
    from deepinv import models, optim, physics

    from experiments.race.peers.with_deepinv import _Block, _Fit, _Stack

    y, start, tv = torch.from_numpy(scan.y)[None, None], scan.start[None, None], models.TVDenoiser()
    variation = _Block(tv.nabla, tv.nabla_adjoint, lambda v, step: tv.prox_sigma_g_conj(v, scan.tv))
    fit = _Block(scan.operator, scan.operator.adjoint, lambda v, step: (v - step * y) / (1 + step), steps["fit"])
    stack, free = _Stack([variation, fit]), _Fit(lambda x: x)
    initial = {"est": (start, start, stack.K(torch.zeros_like(start)))}

    def run(iterations: int, watch: Watch | None) -> Array:
        given = stack.K, stack.K_adjoint, free, stack, 1.0, steps["tau"], steps["sigma"]
        solver = optim.PDCP(*given, max_iter=iterations, g_first=True)
        if watch is not None:
            solver.fixed_point.iterator.register_forward_hook(lambda _, __, state: watch(state["est"][0].numpy()))
        return solver(y, physics.Denoising(), init=dict(initial)).numpy()

    return run


def with_pyproximal(scan: Scan, steps: Steps) -> Run:
    import pylops
    import pyproximal
    from pyproximal.optimization.primaldual import PrimalDual

    from experiments.race.peers.with_pyproximal import _Free, _operator, _Stack, _stepped

    def flat(function: Any, shape: tuple[int, ...]) -> Callable[[Array], Array]:
        return lambda values: function(torch.from_numpy(values).view(shape)).numpy().ravel()

    start = scan.start.numpy().ravel()
    A = _operator(flat(scan.operator, scan.shape), flat(scan.operator.adjoint, scan.y.shape), scan.y.size, start.size)
    differences = [pylops.FirstDerivative(scan.shape, axis, kind="forward", dtype="float32") for axis in (0, 1)]
    variation = pyproximal.L21(2, scan.tv), pylops.VStack(differences, dtype="float32"), 1.0
    dual = _Stack([variation, (pyproximal.L2(b=scan.y.ravel()), A, steps["fit"])])
    stack = pylops.VStack([*differences, _stepped(A, steps["fit"])], dtype="float32")

    def run(iterations: int, watch: Watch | None) -> Array:
        return PrimalDual(_Free(), dual, stack, start, steps["tau"], steps["sigma"], niter=iterations, callback=watch)

    return run


def with_scico(scan: Scan, steps: Steps) -> Run | None:
    import jax.numpy as jnp
    from scico import functional, linop, loss, optimize

    from experiments.race.peers.with_scico import _stepper

    operator, root = scan.operator, steps["fit"] ** 0.5  # scaling a block gives it a dual step of its own
    if not isinstance(operator, FourierSampling) or operator.coils is None:
        return None
    places, phases, maps = (jnp.asarray(np.asarray(part)) for part in operator._constants(scan.start))

    def forward(x: Any) -> Any:
        samples = jnp.fft.fft2(maps * x).reshape(len(maps), -1)[:, places] * (root * phases)
        return jnp.stack([samples.real, samples.imag], -1)

    def adjoint(y: Any) -> Any:
        samples = (y[..., 0] - 1j * y[..., 1]) * (root * phases)
        spectrum = jnp.zeros((len(maps), maps[0].size), maps.dtype).at[:, places].set(samples, unique_indices=True)
        return (maps * jnp.fft.fft2(spectrum.reshape(maps.shape))).real.sum(0)

    A = linop.LinearOperator(scan.shape, scan.y.shape, forward, adjoint, jit=True)
    stack = linop.VerticalStack([linop.FiniteDifference(scan.shape, append=0), A], jit=True)
    fit = loss.SquaredL2Loss(jnp.asarray(root * scan.y), scale=0.5 / steps["fit"])
    terms, start = (
        functional.SeparableFunctional([scan.tv * functional.L21Norm(), fit]),
        jnp.asarray(scan.start.numpy()),
    )
    solver = optimize.PDHG(functional.ZeroFunctional(), terms, stack, steps["tau"], steps["sigma"], x0=start)
    zero = solver.z

    def reset() -> None:
        solver.x, solver.z = start, zero

    return _stepper(solver, reset, "cpu")


BUILDERS = {"pyproximal": with_pyproximal, "deepinv": with_deepinv, "scico": with_scico}
