"""Recognise patterns in a lifted problem, an operator with a function, and give them compiled kernels."""

import math
from dataclasses import replace

from recon.engine.geometry.graph import Graph
from recon.engine.iterations.fusion.filter import FilterState
from recon.engine.iterations.fusion.gradient import GradientState
from recon.engine.iterations.fusion.normal import FusedNormal
from recon.engine.iterations.fusion.pointwise import PointwiseState
from recon.engine.iterations.fusion.window import WindowState
from recon.engine.iterations.term_state import TermState
from recon.kernels import gradient, pointwise, spectral
from recon.kernels.patience import Patience
from recon.kernels.wavelet import accelerate

_PLAIN_SECONDS, _PLAIN_OVERHEAD = 7e-9, 2e-4  # that an iteration loses in plain torch: for each value, and at any size
_patience = Patience(
    spectral.solve_pass,
    gradient.shrink,
    gradient.adjoint,
    pointwise.update,
    pointwise.update_window,
    pointwise.movement,
)


def worth_fusing(geometry: Graph, ahead: int = 0) -> bool:
    """Whether the kernels are compiled, or worth compiling for this iteration and so many ``ahead``."""
    seconds = _PLAIN_SECONDS * sum(map(math.prod, geometry.shapes)) + _PLAIN_OVERHEAD
    return _patience.runs_out(geometry.batch.like.dtype, seconds, ahead * seconds)


def fuse_patterns(geometry: Graph) -> tuple[list[TermState], bool]:
    """A state for each term, and whether any kernel is in use. The geometry's solver may be replaced."""
    solver = FusedNormal.of(geometry)
    geometry.normal = solver or geometry.normal
    states = [_state(geometry, k) for k in range(len(geometry.terms))]
    for state in states:
        operators = {i: accelerate(operator) or operator for i, operator in state.block.operators.items()}
        state.block = replace(state.block, operators=operators)
    return states, solver is not None or any(type(state) not in (TermState, FilterState) for state in states)


def _state(geometry: Graph, k: int) -> TermState:
    found = GradientState.of(geometry, k) or WindowState.of(geometry, k) or PointwiseState.of(geometry, k)
    return found or FilterState.of(geometry, k) or TermState(geometry, k)
