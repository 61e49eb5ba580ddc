"""Recognise patterns in a lifted problem, an operator with a function, and give them compiled kernels."""

from dataclasses import replace

from recon.engine.geometry.graph import Graph
from recon.engine.iterations.fusion.filter import FilterState
from recon.engine.iterations.fusion.gradient import GradientState
from recon.engine.iterations.fusion.normal import FusedNormal
from recon.engine.iterations.fusion.pointwise import PointwiseState
from recon.engine.iterations.fusion.window import WindowState
from recon.engine.iterations.term_state import TermState
from recon.kernels.wavelet import accelerate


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
