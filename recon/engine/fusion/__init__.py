"""Recognise patterns in a lifted problem, an operator with a function, and give them compiled kernels."""

from dataclasses import replace

from recon.engine.fusion.gradient import GradientSweep
from recon.engine.fusion.normal import FusedNormal
from recon.engine.fusion.pointwise import PointwiseSweep
from recon.engine.geometry.graph import Graph
from recon.engine.sweep import Sweep
from recon.kernels.wavelet import accelerate


def fuse_patterns(geometry: Graph) -> tuple[list[Sweep], bool]:
    """A sweep for each term, and whether any kernel is in use. The geometry's solver may be replaced."""
    solver = FusedNormal.of(geometry)
    geometry.normal = solver or geometry.normal
    sweeps = [
        GradientSweep.of(geometry, k) or PointwiseSweep.of(geometry, k) or Sweep(geometry, k)
        for k in range(len(geometry.terms))
    ]
    for sweep in sweeps:
        operators = {i: accelerate(operator) or operator for i, operator in sweep.block.operators.items()}
        sweep.block = replace(sweep.block, operators=operators)
    return sweeps, solver is not None or any(type(sweep) is not Sweep for sweep in sweeps)
