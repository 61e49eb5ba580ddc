"""Rewrite a problem so that a fast transform diagonalises N = Q + Σ_k ρ_k L_k* L_k.

Borders, crops and masks move from the operators into the penalties, where they leave entries unpenalised. The
variable may grow to a size at which the FFT is quick; nothing penalises the added pixels, so the solution is the same.
A variable's penalty becomes a term on the identity, and least-squares terms become the linear operator Q of (3.48).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from recon.engine.primitives.block import Block, GraphPoint
from recon.engine.primitives.inexact import is_inexact
from recon.functions import SquaredL2
from recon.functions.base import Step
from recon.functions.norm import Norm
from recon.operators import Identity, LinearMap
from recon.operators.sizes import fast_size
from recon.operators.structure import Basis, Form, Shape, Window, corner


class Selected:
    """g(mask ⊙ w[window] − offset) as a penalty on all of w."""

    def __init__(self, penalty: Any, offset: Tensor | None, window: Window | None, mask: Tensor | None) -> None:
        self.penalty, self.offset, self.window, self.mask = penalty, offset, window, mask
        self.fixed_step = getattr(penalty, "fixed_step", None)
        self.index: Any = (..., *(window or ()))

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        inside = x[self.index]
        centre = inside.clone() if self.offset is None else inside - self.offset
        point = self.penalty.resolvent(centre if self.mask is None else centre * self.mask, step)
        if point.shape != inside.shape:
            raise ValueError(f"the resolvent turned shape {tuple(inside.shape)} into shape {tuple(point.shape)}")
        point = point if self.offset is None else point + self.offset
        whole = x.clone()
        whole[self.index] = point if self.mask is None else torch.where(self.mask, point, inside)
        return whole

    def embed(self, dual: Tensor, shape: Shape) -> Tensor:
        whole = dual.new_zeros(shape)
        whole[self.index] = dual if self.mask is None else dual * self.mask
        return whole

    def restrict(self, found: GraphPoint) -> GraphPoint:
        """A point in the graph of this penalty, as one in the graph of g."""
        point, dual = found.point[self.index], found.dual[self.index]
        point = point if self.mask is None else point * self.mask
        point = point if self.offset is None else point - self.offset
        if self.mask is not None:
            dual = torch.where(self.mask, dual, 0 if self.offset is None else self.penalty.subgradient(point))
        return GraphPoint(point, dual)


@dataclass
class Lifted:
    basis: Basis
    #: How many trailing axes the transform runs over.
    ndim: int
    #: The shapes of the variables, once grown, and where the user's variable lies in the first.
    shapes: list[Shape]
    window: Window | None
    #: Blocks that keep a resolvent and a dual, and least-squares blocks that join Q. Both read the variables.
    terms: list[Block]
    quadratics: list[Block]


def liftings(blocks: list[Block], starts: list[Tensor]) -> Iterator[Lifted]:
    """The rewritings that the operators allow, best first."""
    count, shapes = len(starts), [tuple(start.shape) for start in starts]
    moved = [
        replace(block, operators={block.index: Identity()}, shift=None, is_variable=False)
        for block in blocks[:count]
        if block.penalty is not None
    ]
    terms = blocks[count:] + moved
    spaces = {operator.ndim for term in terms for operator in term.operators.values()} - {0}
    ndim = max(spaces, default=0)
    options: list[tuple[Basis, list[Shape]]] = [("fourier", shapes)]
    if count == 1 and ndim:
        options.insert(0, ("cosine", shapes))
        padded = shapes[0][:-ndim] + tuple(map(fast_size, shapes[0][-ndim:]))
        if padded != shapes[0] and len(spaces) == 1:
            options.insert(1, ("fourier", [padded]))
    for basis, grown in options:
        lifted = [_lift(term, starts, grown, basis) for term in terms]
        kept = [term for term in lifted if term is not None]
        if len(kept) == len(terms):
            quadratics = [term for term in kept if type(term.penalty) is SquaredL2 and _is_number(term.penalty.weight)]
            others = [term for term in kept if term not in quadratics]
            yield Lifted(basis, ndim, grown, corner(shapes[0], grown[0]), others, quadratics)


def _is_number(weight: Any) -> bool:
    return isinstance(weight, float)


def _lift(term: Block, starts: list[Tensor], grown: list[Shape], basis: Basis) -> Block | None:
    forms: dict[int, Form] = {}
    for i, operator in term.operators.items():
        form = operator.form(tuple(starts[i].shape), grown[i], basis)
        if form is None:
            return None
        forms[i] = form
    cores: dict[int, LinearMap] = {i: form.core for i, form in forms.items()}
    if all(form.window is None and form.mask is None for form in forms.values()):
        return replace(term, operators=cores)
    if len(forms) > 1 or is_inexact(term.penalty):
        return None
    (form,) = forms.values()
    mask = None if form.mask is None else form.mask.to(starts[0].device)
    if mask is not None and not (isinstance(term.penalty, Norm) and _masks_cleanly(term.penalty, term.shift, mask)):
        return None
    return replace(term, operators=cores, shift=None, penalty=Selected(term.penalty, term.shift, form.window, mask))


def _masks_cleanly(norm: Norm, offset: Tensor | None, mask: Tensor) -> bool:
    """Whether masked entries drop out of the norm: they stand alone, or they add nothing to their group."""
    return offset is None or not norm.dim or not bool((offset * ~mask).any())
