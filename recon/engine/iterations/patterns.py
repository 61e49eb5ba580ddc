"""Recognise the terms of a lifted problem that have kernels, in any back end."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch

from recon.engine.geometry.graph import Graph
from recon.engine.geometry.lifting import Selected
from recon.engine.primitives.block import Block
from recon.functions import L1, L21, Box, Huber, KullbackLeibler, SquaredL2
from recon.functions.asymmetric_quadratic import AsymmetricQuadratic
from recon.kernels import kinds
from recon.operators import Gradient

_KINDS = {
    SquaredL2: kinds.QUADRATIC,
    L1: kinds.ABSOLUTE,
    Box: kinds.BOX,
    KullbackLeibler: kinds.POISSON,
    AsymmetricQuadratic: kinds.ASYMMETRIC,
}
#: A kind, and three parameters. Each comes with its value where the entry is unpenalised; None if that does not matter.
Entrywise = tuple[int, list[tuple[Any, float | None]]]


def entrywise(block: Block) -> Entrywise | None:
    """For a penalty that acts on each entry alone.

    The parameters are the weight and the centre, and for an asymmetric quadratic the weight above that; for a box, its
    bounds; for Poisson, the weight (negative where unpenalised), the centre and the counts.
    """
    penalty, offset = block.penalty, block.shift
    if isinstance(penalty, Selected):
        penalty, offset = penalty.penalty, penalty.offset
    if (kind := _KINDS.get(type(penalty))) is None:
        return None
    centre = 0.0 if offset is None else offset
    if isinstance(penalty, Box):
        return kind, [(penalty.lower + centre, -math.inf), (penalty.upper + centre, math.inf), (0.0, None)]
    if isinstance(penalty, AsymmetricQuadratic):
        return kind, [(penalty.weight, 0.0), (centre, None), (penalty.above, 0.0)]
    if isinstance(penalty, KullbackLeibler):
        return kind, [(penalty.weight, -1.0), (centre - penalty.background, None), (penalty.counts, None)]
    return kind, [(penalty.weight, 0.0), (centre, None), (0.0, None)]


def gradient_norm(geometry: Graph, k: int) -> tuple[Any, tuple[int, ...] | None, np.ndarray] | None:
    """For L21, L1 or Huber of a gradient: the norm, the size that it covers if not all, and each plane's weight."""
    term, shape = geometry.terms[k], geometry.shapes[geometry.count + k]
    core, norm, extent = term.operators.get(0), term.penalty, None
    if geometry.count > 1 or type(core) is not Gradient or core.ndim not in (2, 3) or term.shift is not None:
        return None
    if isinstance(norm, Selected):
        if type(geometry.original[term.index].operators[0]) is not Gradient or norm.offset is not None:
            return None
        norm, extent = norm.penalty, geometry.sizes[0][-core.ndim :]
    if type(norm) not in (L1, L21, Huber) or not all(-len(shape) <= axis < len(shape) for axis in norm.dim):
        return None
    last, leading = len(shape) - 1, shape[: -1 - core.ndim]
    groupings = [{last}, *([set()] if not norm.delta else [])]
    groupings += [{last, len(leading) - 1}] if len(leading) > geometry.batch.batched else []
    weight = torch.as_tensor(norm.weight, dtype=torch.float64, device="cpu").detach()
    planes = (*leading[:-1], 1) if len(norm.dim) == 2 else leading
    try:  # a weight may differ between planes, but not within one or between coupled ones
        weight = weight.expand(*planes, *(1,) * (core.ndim + 1)).reshape(planes).expand(leading)
    except RuntimeError:
        return None
    if {axis % len(shape) for axis in norm.dim} not in groupings:
        return None
    return norm, extent, weight.reshape(-1).numpy()
