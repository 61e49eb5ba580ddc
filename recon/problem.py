"""Problem 1.1: find variables x_i with z_i* ∈ A_i x_i + Σ_k L_ki* B_k(Σ_j L_kj x_j − r_k)."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from recon.functions.base import Penalty, implements
from recon.functions.modulus import on_pairs
from recon.functions.smooth import Smooth
from recon.operators import Identity, LinearMap
from recon.operators.constants import finite_tensor
from recon.operators.pairs import as_pairs, from_pairs

__all__ = ["Expression", "Problem", "Term", "Variable"]


def _check_penalty(penalty: Any) -> None:
    if isinstance(penalty, type):
        raise TypeError(f"a penalty is an instance: write {penalty.__name__}(...), not {penalty.__name__}")
    if not callable(getattr(penalty, "resolvent", None)):
        raise TypeError(f"a penalty needs a method resolvent(x, step), which {type(penalty).__name__} lacks")


def _fit(value: Any, what: str, shape: torch.Size, like: Tensor) -> Tensor:
    """``value`` broadcast to ``shape``, with the dtype and device of ``like``."""
    tensor = finite_tensor(value, what).to(like.device, like.dtype)
    try:
        return tensor.expand(shape)
    except RuntimeError:
        raise ValueError(f"{what} has shape {tuple(tensor.shape)}, where shape {tuple(shape)} is needed") from None


def _cut(blocks: Any, shape: torch.Size, penalty: Any, like: Tensor) -> tuple[int, ...]:
    """Into how many runs ``blocks`` cuts each leading axis; nothing if there is one block."""
    counts = () if blocks is None else tuple(blocks) if isinstance(blocks, Sequence) else (blocks,)
    if not all(isinstance(count, Integral) and not isinstance(count, bool) and int(count) > 0 for count in counts):
        raise ValueError(f"blocks is a positive whole number, or one for each leading axis, not {blocks!r}")
    if math.prod(counts) == 1:
        return ()
    if len(counts) > len(shape) or any(length % count for length, count in zip(shape, counts, strict=False)):
        raise ValueError(f"blocks={blocks} does not cut the leading axes of shape {tuple(shape)} into equal runs")
    coupled = () if penalty is None else getattr(penalty, "coupled_axes", None)
    if coupled is None and isinstance(penalty, Smooth):
        argument = like.new_empty(shape)
        coupled = [axis for axis, count in enumerate(counts) if not penalty.separates(argument, axis, count)]
    if coupled is None:
        raise ValueError(
            f"{type(penalty).__name__} is not known to separate, so it cannot be cut into blocks; "
            "a penalty that does names the axes that it ties together in an attribute coupled_axes"
        )
    for axis, count in enumerate(counts):
        if count > 1 and {axis, axis - len(shape)} & set(coupled):
            raise ValueError(
                f"{type(penalty).__name__} ties together the entries along axis {axis} of shape {tuple(shape)}, "
                f"so it does not separate into blocks={blocks}"
            )
    return tuple(map(int, counts))


class _OnPairs(LinearMap):
    """A map of complex tensors, which the engine holds with their parts on a last axis."""

    def __init__(self, inner: LinearMap) -> None:
        self.inner = inner

    def apply(self, x: Tensor) -> Tensor:
        return as_pairs(self.inner(from_pairs(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        return as_pairs(self.inner.T(from_pairs(y)))

    def __repr__(self) -> str:
        return repr(self.inner)


class Expression:
    """Σ_i L_i x_i − r, built from variables with ``@``, ``+``, ``-`` and ``*``."""

    __array_ufunc__ = None  # so that `array - expression` reaches __rsub__

    def __init__(self, operators: Mapping[Variable, LinearMap], offset: Tensor | None = None) -> None:
        self.operators = dict(operators)
        self.offset = offset

    @property
    def is_complex(self) -> bool:
        return next(iter(self.operators)).is_complex

    def held(self, value: Any, what: str) -> Tensor:
        """A value of this expression as the engine holds it: in pairs of parts, if the expression is complex."""
        tensor = finite_tensor(value, what, real=not self.is_complex)
        tensor = tensor if tensor.is_floating_point() or tensor.is_complex() else tensor.double()
        return as_pairs(tensor) if self.is_complex else tensor

    def shown(self, tensor: Tensor) -> Tensor:
        """The inverse of ``held``."""
        return from_pairs(tensor) if self.is_complex else tensor

    def linear_part(self, values: Mapping[Variable, Tensor]) -> Tensor:
        """Σ_i L_i x_i"""
        first, *others = (operator(values[variable]) for variable, operator in self.operators.items())
        return sum(others, first)

    @property
    def shape(self) -> torch.Size:
        shapes = {op.output_shape(tuple(v.start.shape), v.start) for v, op in self.operators.items()}
        if len(shapes) > 1:
            raise ValueError(f"cannot add parts of shapes {' and '.join(map(str, sorted(shapes)))}")
        return torch.Size(shapes.pop())

    def __call__(self, values: Mapping[Variable, Tensor]) -> Tensor:
        """The value of the expression when its variables take ``values``."""
        image = self.linear_part(values)
        return image if self.offset is None else image - _fit(self.offset.detach(), "the data", image.shape, image)

    def __rmatmul__(self, outer: LinearMap) -> Expression:
        if not isinstance(outer, LinearMap):
            raise TypeError(f"only a LinearMap applies to a variable, not {type(outer).__name__}; try Matrix(...)")
        offset, outer = self.offset, _OnPairs(outer) if self.is_complex else outer
        if offset is not None:
            offset = outer(_fit(offset, "the data", self.shape, next(iter(self.operators)).start))
        chained = {v: outer if type(inner) is Identity else outer @ inner for v, inner in self.operators.items()}
        return Expression(chained, offset)

    def __add__(self, other: Any) -> Expression:
        if not isinstance(other, Expression):
            return self._shifted(-self.held(other, "the data"))
        if self.is_complex != other.is_complex:
            raise TypeError("a real and a complex variable cannot be added")
        operators = dict(self.operators)
        for variable, operator in other.operators.items():
            operators[variable] = operators[variable] + operator if variable in operators else operator
        total = Expression(operators, self.offset)
        return total if other.offset is None else total._shifted(other.offset)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Expression:
        return self + -other if isinstance(other, Expression) else self._shifted(self.held(other, "the data"))

    def __rsub__(self, other: Any) -> Expression:
        return -self + other

    def __mul__(self, factor: float) -> Expression:
        if not isinstance(factor, Real):
            raise TypeError(f"an expression is scaled by a number, not {type(factor).__name__}; try Mask(...) @")
        scaled = {variable: operator * factor for variable, operator in self.operators.items()}
        return Expression(scaled, None if self.offset is None else self.offset * float(factor))

    __rmul__ = __mul__

    def __neg__(self) -> Expression:
        return self * -1.0

    def _shifted(self, offset: Tensor) -> Expression:
        return Expression(self.operators, offset if self.offset is None else self.offset + offset)


class Variable(Expression):
    """An unknown x_i. Combine it with operators and data, as in ``A @ u - y``, to make the expression of a ``Term``.

    Args:
        start: Its first value, which sets its shape, device and type: float32, float64 or complex. The norms of a
            complex variable act on the modulus.
        penalty: A function f_i of this variable alone, such as a ``Box``. It is the paper's A_i.
        linear: The paper's z_i*, which adds −⟨x_i, z_i*⟩ to the objective.
        name: For error messages.
        blocks: Makes it a family of blocks, as for a ``Term``.
    """

    is_complex = False

    def __init__(
        self,
        start: Any,
        penalty: Penalty | None = None,
        linear: Any = None,
        name: str | None = None,
        blocks: int | Sequence[int] | None = None,
    ) -> None:
        #: The engine gets ``start``, which is cut off from autograd. Only an unrolled solve has gradients for this.
        self.tracked_start = finite_tensor(start, "the start of a variable", real=False)
        if self.tracked_start.is_complex():
            self.tracked_start, self.is_complex = as_pairs(self.tracked_start), True
        self.start = self.tracked_start.detach()
        if self.start.dtype not in (torch.float32, torch.float64):
            raise TypeError(f"a variable is float32 or float64, not {self.start.dtype}")
        if penalty is not None:
            _check_penalty(penalty)
            penalty = on_pairs(penalty) if self.is_complex else penalty
        linear = None if linear is None else self.held(linear, "the linear part")
        self.penalty, self.name, self.offset = penalty, name, None
        self.blocks = _cut(blocks, self.start.shape, penalty, self.start)
        #: The engine gets ``linear``, which is cut off from autograd, and gradients go to this.
        self.tracked_linear = None if linear is None else _fit(linear, "the linear part", self.start.shape, self.start)
        self.linear = None if self.tracked_linear is None else self.tracked_linear.detach()

    @property
    def operators(self) -> dict[Variable, LinearMap]:  # type: ignore[override]
        return {self: Identity()}  # not stored: a reference cycle would keep `start` alive


class Term:
    """One summand of the objective: a penalty g_k at an expression Σ_i L_ki x_i − r_k.

    Args:
        penalty: An object with ``resolvent(x, step)``, such as those of ``recon.functions``. It is the paper's B_k.
        expression: Variables under linear maps, less any data, as in ``A @ u + B @ w - r``.
        dual: The start of its dual variable, zero by default.
        name: For error messages.
        blocks: A number n cuts the first axis into n equal runs, and (n, m) cuts the first two axes. The term is then a
            family of blocks, which a schedule activates one by one. The penalty must separate along the cut.
    """

    def __init__(
        self,
        penalty: Penalty,
        expression: Expression,
        dual: Any = None,
        name: str | None = None,
        blocks: int | Sequence[int] | None = None,
    ) -> None:
        _check_penalty(penalty)
        if not isinstance(expression, Expression):
            raise TypeError(f"a term needs an expression such as A @ u - r, not {type(expression).__name__}")
        penalty = on_pairs(penalty) if expression.is_complex else penalty
        dual = None if dual is None else expression.held(dual, "the start of a dual")
        self.penalty, self.expression, self.name = penalty, expression, name
        self.operators = expression.operators
        _check_alike(self.operators)
        like = next(iter(self.operators)).start
        self.shape = expression.shape
        self.blocks = _cut(blocks, self.shape, penalty, like)
        offset = expression.offset
        #: The engine gets ``offset``, which is cut off from autograd, and gradients go to this.
        self.tracked_offset = None if offset is None else _fit(offset, "the data", self.shape, like)
        self.offset = None if self.tracked_offset is None else self.tracked_offset.detach()
        self.tracked_dual = None if dual is None else _fit(dual, "the start of a dual", self.shape, like)
        self.dual = None if self.tracked_dual is None else self.tracked_dual.detach()


class Evaluation(NamedTuple):
    #: The objective without its constraints.
    value: float
    #: The Euclidean distance of the constrained expressions from their sets, all taken together.
    violation: float


class Problem:
    """The problem of minimising Σ_i (f_i(x_i) − ⟨x_i, z_i*⟩) + Σ_k g_k(Σ_i L_ki x_i − r_k).

    Args:
        terms: Its variables are those of the terms, in the order in which they first appear.
        batched: Whether the first axis of every variable and term indexes independent problems. Each is then balanced
            and stopped on its own, and resolvents get their step as a tensor with one entry for each.

    Example:
        >>> import torch, recon
        >>> from recon.functions import L1, SquaredL2
        >>> u = recon.Variable(torch.zeros(2))
        >>> problem = recon.Problem([recon.Term(SquaredL2(), u - torch.tensor([3.0, -2.0])), recon.Term(L1(), u)])
        >>> recon.solve(problem)[u].round(decimals=2)
        tensor([ 2., -1.])

    References:
        Problem 1.2 of Combettes and Eckstein, or with monotone operators as penalties their Problem 1.1.
    """

    def __init__(self, terms: Iterable[Term], batched: bool = False) -> None:
        self.terms = tuple(terms)
        if not self.terms or not all(isinstance(term, Term) for term in self.terms):
            raise ValueError("a problem is a list of one or more Term objects")
        if len(set(self.terms)) != len(self.terms):
            raise ValueError("the same Term is listed twice; make a second one, since each has its own dual")
        self.variables = tuple(dict.fromkeys(variable for term in self.terms for variable in term.operators))
        _check_alike(self.variables)
        self.batched = batched
        if batched:
            shapes = [variable.start.shape for variable in self.variables] + [term.shape for term in self.terms]
            if len({shape[:1] for shape in shapes}) != 1 or not shapes[0]:
                raise ValueError(f"a batched problem shares its first axis, but has shapes {[s[:] for s in shapes]}")
            if any(part.blocks and part.blocks[0] > 1 for part in self.blocks):
                raise ValueError("the first axis of a batched problem cannot be cut into blocks: write blocks=(1, n)")

    @property
    def blocks(self) -> tuple[Variable | Term, ...]:
        """The variables, then the terms. Schedules and records number them in this order, a family block by block."""
        return (*self.variables, *self.terms)

    def objective(self, solution: Any) -> float:
        """Σ_i (f_i(x_i) − ⟨x_i, z_i*⟩) + Σ_k g_k(Σ_i L_ki x_i − r_k), at a ``Solution`` or a mapping by variable.

        It is +∞ where a constraint is broken by more than rounding, as a solve may leave it within its ``tol``: see
        ``evaluate``. A batch gives the sum over its problems.
        """
        with torch.no_grad():
            linear, pairs = self._arguments(solution)
            return linear + sum(float(penalty.parts(x).sum(dtype=torch.float64)) for penalty, x in pairs)

    def evaluate(self, solution: Any) -> Evaluation:
        """The finite part of the objective, and how far its constraints are broken.

        A penalty that is infinite is taken at the nearest point of its domain.
        """
        with torch.no_grad():
            (value, pairs), square = self._arguments(solution), 0.0
            for penalty, x in pairs:
                if not (parts := penalty.parts(x)).isfinite().all():
                    inside = penalty.resolvent(x, torch.finfo(x.dtype).eps ** 2)
                    parts = penalty.parts(inside).nan_to_num(math.nan, 0)  # rounding may leave it just outside
                    square += float((x - inside).double().square().sum())
                value += float(parts.sum(dtype=torch.float64))
        return Evaluation(value, math.sqrt(square))

    def _arguments(self, solution: Any) -> tuple[float, list[tuple[Any, Tensor]]]:
        """The linear part of the objective, and each penalty with its argument."""
        what = "the value of a variable"
        values = {v: _fit(_paired(v, solution[v]), what, v.start.shape, v.start) for v in self.variables}
        linear = [-(values[v] * v.linear).sum(dtype=torch.float64) for v in self.variables if v.linear is not None]
        pairs = []
        for block in (block for block in self.blocks if block.penalty is not None):
            if not implements(block.penalty, "parts"):
                name = type(block.penalty).__name__
                raise ValueError(f"{name} has a resolvent but no value, so there is no objective")
            pairs.append((block.penalty, values[block] if isinstance(block, Variable) else block.expression(values)))
        return float(sum(linear)), pairs


def _paired(variable: Variable, value: Any) -> Any:
    """The engine's own values come as pairs already."""
    is_held = not variable.is_complex or getattr(value, "shape", None) == variable.start.shape
    return value if is_held else variable.held(value, "the value of a variable")


def _check_alike(variables: Iterable[Variable]) -> None:
    kinds = {f"{variable.start.dtype} on {variable.start.device}" for variable in variables}
    if len(kinds) > 1:
        raise ValueError(f"all variables must share one dtype and device, but there are {' and '.join(sorted(kinds))}")
