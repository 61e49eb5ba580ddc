"""SCICO's ADMM with its FFT solver, and its PDHG for denoising.

The FFT solver needs periodic operators, so the differences that wrap around and the pixels outside the frame go
unpenalised. That norm, the box, the Poisson term and the wavelet shrinkage are written here and compiled by JAX.
Solvers are advanced by ``step``, which skips the statistics that ``solve`` gathers.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pywt
from scico import functional, linop, loss, optimize
from scico.optimize.admm import CircularConvolveSolver

from experiments.race.cases import LEVELS, WAVELET, Array, Case
from experiments.race.entry import Algorithm, Run, Steps, Watch, dual_step, primal_dual_guess


def algorithms(case: Case) -> list[Algorithm]:
    guess = {"rho": 20 * case.tv if case.psf is not None else 4.0, "slack": 0.2}
    if not case.diagonal_fit:
        guess["fit"] = 1.0 if case.poisson else 0.1
    if case.wavelet:
        guess["wavelet"] = 20 * case.wavelet
    if case.box:
        guess["box"] = 2 * case.tv
    admm = Algorithm("ADMM", _admm, guess)
    return [admm, Algorithm("PDHG", _pdhg, primal_dual_guess(case))] if case.psf is None else [admm]


class _Known(functional.Functional):
    """A function known by its proximity operator."""

    has_eval, has_prox = False, True

    def __init__(self, prox: Callable[[Any, Any], Any]) -> None:
        self.compiled = jax.jit(prox)
        super().__init__()

    def prox(self, v: Any, lam: float = 1.0, **kwargs: Any) -> Any:
        return self.compiled(v, lam)


def _variation(case: Case) -> _Known:
    def prox(v: Any, step: Any) -> Any:
        ends = (jax.lax.broadcasted_iota(int, case.shape, case.y.ndim + axis) for axis in case.space)
        inside = [end < case.shape[axis] - 1 for end, axis in zip(ends, case.space, strict=True)]
        parts, cut = [jnp.where(mask, part, 0) for mask, part in zip(inside, v, strict=True)], step * case.tv
        return v - jnp.stack(parts) * (cut / jnp.maximum(jnp.sqrt(sum(part * part for part in parts)), cut))

    return _Known(prox)


def _sparsity(case: Case) -> _Known:
    filters = pywt.Wavelet(WAVELET).filter_bank[:2]
    half, weights = len(filters[0]) // 2, jnp.asarray(case.detail_weights())

    def down(x: Any) -> Any:
        wrapped, length = jnp.concatenate([x[-half:], x, x[:half]]), len(x)
        shifted = [wrapped[2 * half - j :][:length:2] for j in range(2 * half)]
        return jnp.concatenate([sum(tap * part for tap, part in zip(taps, shifted, strict=True)) for taps in filters]).T

    def up(x: Any) -> Any:
        bands = [jnp.concatenate([band[-half:], band, band[:half]]) for band in jnp.split(x.T, 2)]
        count = x.shape[1] // 2
        phases = [
            sum(
                taps[j] * band[half + (phase + j - half) // 2 :][:count]
                for taps, band in zip(filters, bands, strict=True)
                for j in range((phase + half) % 2, 2 * half, 2)
            )
            for phase in range(2)
        ]
        return jnp.stack(phases, 1).reshape(2 * count, -1)

    # Left to itself, XLA fuses the stages and computes each input again for every tap.
    stage = jax.lax.optimization_barrier
    corners = [tuple(slice(length >> level) for length in case.shape) for level in range(LEVELS)]

    def prox(v: Any, step: Any) -> Any:
        for corner in corners:
            v = stage(v.at[corner].set(down(stage(down(v[corner])))))
        v = stage(v - jnp.clip(v, -step * weights, step * weights))
        for corner in reversed(corners):
            v = stage(v.at[corner].set(up(stage(up(v[corner])))))
        return v

    return _Known(prox)


def _fit(case: Case) -> _Known:
    y, seen = jnp.asarray(np.pad(case.y, case.margins)), jnp.asarray(np.pad(np.ones_like(case.y), case.margins))
    if case.poisson:
        return _Known(lambda v, step: (v - step + jnp.sqrt((v - step) ** 2 + 4 * step * y)) / 2)
    return _Known(lambda v, step: (v + step * y) / (1 + step * seen))


@functools.lru_cache(maxsize=1)  # so that a search for steps compiles them once
def _terms(case: Case, device: str) -> dict[str, tuple[Any, Any]]:
    """Each function of ADMM with its operator, under the name of its penalty parameter."""
    blur = identity = linop.Identity(case.shape)
    if case.psf is not None:
        centre = [taps // 2 for taps in case.psf.shape]
        blur = linop.CircularConvolve(jnp.asarray(case.psf, jnp.float32), case.shape, h_center=centre)
    return {
        "rho": (_variation(case), linop.FiniteDifference(case.shape, axes=_axes(case), circular=True)),
        "fit": (None if case.diagonal_fit else _fit(case), blur),
        "wavelet": (_sparsity(case) if case.wavelet else None, identity),
        "box": (_Known(lambda v, step: jnp.clip(v, 0, 1)), identity),
    }


def _admm(case: Case, steps: Steps, device: str) -> Run:
    with _on(device), jax.disable_jit():  # set-up would compile operators that it calls only once
        terms = _terms(case, device)
        start, names = jnp.asarray(case.start()), [name for name in terms if name in steps]
        solver = optimize.ADMM(
            loss.SquaredL2Loss(jnp.asarray(case.y), terms["fit"][1]) if case.diagonal_fit else None,
            [terms[name][0] for name in names],
            [terms[name][1] for name in names],
            [steps[name] for name in names],
            alpha=2 - steps["slack"],
            x0=start,
            subproblem_solver=CircularConvolveSolver(ndims=len(case.space)),
        )

    def reset() -> None:
        solver.x, solver.u_list = start, solver.u_init(start)
        solver.z_list, solver.z_list_old = solver.z_init(start)

    return _stepper(solver, reset, device)


def _pdhg(case: Case, steps: Steps, device: str) -> Run:
    with _on(device):
        y = jnp.asarray(case.y)
        gradient = linop.FiniteDifference(case.shape, axes=_axes(case), append=0)
        norm = case.tv * functional.L21Norm()
        solver = optimize.PDHG(loss.SquaredL2Loss(y), norm, gradient, steps["tau"], dual_step(case, steps), x0=y)
        zero = solver.z

    def reset() -> None:
        solver.x, solver.z = y, zero

    return _stepper(solver, reset, device)


def _axes(case: Case) -> tuple[int, ...]:
    return tuple(case.y.ndim + axis for axis in case.space)


def _on(device: str) -> Any:
    kind, _, index = device.partition(":")
    return jax.default_device(jax.devices(kind)[int(index or 0)])


def _stepper(solver: Any, reset: Callable[[], None], device: str) -> Run:
    """One solver serves every run, since a new one would compile its operators again."""

    def run(iterations: int, watch: Watch | None) -> Array:
        with _on(device):
            reset()
            for _ in range(iterations):
                solver.step()
                if watch is not None:
                    watch(np.asarray(solver.x))
            return np.asarray(solver.x)

    return run
