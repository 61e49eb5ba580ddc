"""Each of the engine's kernels beside the plain torch that it replaces, on inputs that take all its branches."""

import numpy as np
import torch
from torch import Tensor

from recon.engine.geometry.graph import Graph
from recon.engine.iterations.backend import Backend
from recon.engine.iterations.gpu.backend import Triton
from recon.engine.primitives.batch import Batch
from recon.engine.primitives.block import make_blocks
from recon.functions import L1, L21, Box, Huber, KullbackLeibler, SquaredL2
from recon.functions.asymmetric_quadratic import AsymmetricQuadratic
from recon.kernels.gpu.trust import Comparisons, draws
from recon.operators import Blur, Gradient
from recon.problem import Problem, Term, Variable


def comparisons(like: Tensor) -> Comparisons:
    draw = draws(like)
    x, y = draw(2, 3, 5, 7), draw(2, 3, 5, 7)
    u = Variable(x, Box(0.7, 1.3))
    yield from _iteration([Term(L21(0.3), Gradient(3) @ u), Term(L1(0.2), Gradient(3) @ u)], x)
    x, y = draw(2, 17, 19), draw(2, 15, 17)
    u = Variable(x, KullbackLeibler(draw(2, 17, 19)))
    blurred = Blur(np.arange(9.0).reshape(3, 3) / 36, boundary="valid") @ u - y
    terms = [Term(AsymmetricQuadratic(2.0, 0.5), blurred), Term(L1(0.2), blurred)]
    yield from _iteration([*terms, Term(Huber(0.3, 0.1, dim=(0, -1)), Gradient() @ u)], x)

    batch, parts = Batch(Problem([Term(SquaredL2(), u)])), [draw(2, 33, 35) for _ in range(4)]
    found, expected = (_vector_work(backend(batch), *parts) for backend in (Triton, Backend))
    for (name, first), (_, second) in zip(found, expected, strict=True):
        yield name, first, second


def _iteration(terms: list[Term], x: Tensor) -> Comparisons:
    found, expected = (_step(Problem(terms), backend, x) for backend in (Triton, Backend))
    for (name, first), (_, second) in zip(found, expected, strict=True):
        yield name, first, second


def _step(problem: Problem, backend: type[Backend], x: Tensor) -> list[tuple[str, Tensor]]:
    """One reduced iteration, from a start with duals, just after a change of ρ."""
    batch, draw, found = Batch(problem), draws(x), []
    geometry = Graph.of(problem, make_blocks(problem), batch)
    assert geometry is not None
    states, _ = backend(batch).fuse_patterns(geometry)
    primal, weights = [draw(*geometry.shapes[0])], np.linspace(0.5, 2, len(states))[:, None]
    geometry.weigh(weights)
    for state in states:
        state.begin(primal, state.block.operators[0](draw(*geometry.shapes[0]) - 1))
    geometry.weigh(1.5 * weights)
    right, owned = list(geometry.target), [False]
    filtered: dict[int, Tensor] = {}
    for state in states:
        name = "gradient" if isinstance(state.block.operators[0], Gradient) else "pointwise"
        state.reweigh(state.coordinate_rho)
        found += [(name, torch.as_tensor(state.run(primal, 1.7), device=x.device)), (name, state.coordinate)]
        state.push(right, owned, filtered)
    assert right[0] is not None
    (solution,), images = geometry.normal.solve([right[0]], filtered)
    return [*found, ("gradient", right[0]), *(("spectral", part) for part in (solution, *images.values()))]


def _vector_work(backend: Backend, *parts: Tensor) -> list[tuple[str, Tensor]]:
    first, second, third, fourth = (part.clone() for part in parts)
    excess, (square,) = backend.separation([first], [second / 2], [third])
    row, numbers = (first, second, third, fourth), parts[0].view(-1)[:3].unbind()
    products = backend.products(row)
    backend.advance(row, numbers[0], numbers[1], numbers[2])
    found = [("projection", part) for part in (excess, square, products, second, fourth.clone())]
    moved = torch.from_numpy(backend.movement(first, fourth)).to(first)
    return [*found, *(("stopping check", part) for part in (*moved, fourth))]
