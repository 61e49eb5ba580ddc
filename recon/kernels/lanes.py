"""A vector of 16 numbers for numba, which LLVM lowers to whatever SIMD the processor has.

The loop vectoriser gives up on butterflies, transposes and short rows, so the kernels spell their vectors out. Arrays
are flat and contiguous. Read as complex, a vector is 8 real parts, then 8 imaginary ones.

No index is checked unless numba's own are, as with ``NUMBA_BOUNDSCHECK=1``.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16
HALF = 8
_INT = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), WIDTH))


class _Emitter:
    """The instructions that the intrinsics below are written in."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> None:
        self.context, self.builder, self.kinds, self.values = context, builder, signature.args, values
        self.dtype = next(kind.dtype for kind in self.kinds if isinstance(kind, Lanes | types.Array))
        self.scalar = context.get_value_type(self.dtype)
        self.suffix = f"v{WIDTH}f{self.dtype.bitwidth}"

    def shuffle(self, first: Any, second: Any, picks: Sequence[int]) -> Any:
        return self.builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(picks)), list(picks)))

    def spread(self, value: Any) -> Any:
        one = self.builder.insert_element(ir.Constant(ir.VectorType(value.type, 1), ir.Undefined), value, _INT(0))
        return self.shuffle(one, one, [0] * WIDTH)

    def vector(self, j: int) -> Any:
        """Argument ``j``, repeated across the lanes if it is a number."""
        if isinstance(self.kinds[j], Lanes):
            return self.values[j]
        return self.spread(self.context.cast(self.builder, self.values[j], self.kinds[j], self.dtype))

    def integer(self, j: int) -> Any:
        return self.context.cast(self.builder, self.values[j], self.kinds[j], types.int64)

    def address(self, j: int, index: Any, width: int = WIDTH, count: Any = None) -> Any:
        """Of ``width`` numbers in array ``j``, of which at most ``count`` will be touched."""
        builder = self.builder
        array = self.context.make_array(self.kinds[j])(self.context, builder, self.values[j])
        if self.context.enable_boundscheck:
            used = index.type(width)
            if count is not None:
                used = builder.select(builder.icmp_signed("<", count, used), count, used)
            with builder.if_then(builder.icmp_signed(">", used, used.type(0))):
                for end in (index, builder.add(index, builder.sub(used, used.type(1)))):
                    cgutils.do_boundscheck(self.context, builder, end, array.nitems)
        return builder.bitcast(builder.gep(array.data, [index]), ir.VectorType(self.scalar, width).as_pointer())

    def read(self, address: Any) -> Any:
        return self.builder.load(address, align=4)

    def below(self, count: Any) -> Any:
        order = ir.Constant(ir.VectorType(_INT, WIDTH), list(range(WIDTH)))
        return self.builder.icmp_signed("<", order, self.spread(self.builder.trunc(count, _INT)))

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), arguments)

    def masked_read(self, address: Any, mask: Any, fill: Any) -> Any:
        return self.call(f"llvm.masked.load.{self.suffix}.p0", fill.type, address, _INT(4), mask, fill)

    def unless_whole(self, count: Any, whole: Callable[[], Any], part: Callable[[], Any]) -> Any:
        builder, found = self.builder, []
        with builder.if_else(builder.icmp_signed(">=", count, count.type(WIDTH)), likely=True) as branches:
            for branch, make in zip(branches, (whole, part), strict=True):
                with branch:
                    found.append((make(), builder.block))
        if isinstance(found[0][0].type, ir.VoidType):
            return None
        merged = builder.phi(found[0][0].type)
        for value, block in found:
            merged.add_incoming(value, block)
        return merged


def _operation(arity: int, returns: str = "lanes") -> Callable[[Callable[[_Emitter], Any]], Any]:
    """Make an intrinsic of ``arity`` arguments from a function that emits its instructions."""

    def decorate(emit: Callable[[_Emitter], Any]) -> Any:
        def typed(*kinds: Any) -> Any:
            dtype = next(kind.dtype for kind in kinds if isinstance(kind, Lanes | types.Array))
            result = {"lanes": Lanes(dtype), "number": dtype, "nothing": types.none}[returns]

            def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
                value = emit(_Emitter(context, builder, signature, values))
                return context.get_dummy_value() if returns == "nothing" else value

            return result(*kinds), generate

        # Numba reads the number of arguments from the definition.
        definition: Any = (
            lambda _, a: typed(a),
            lambda _, a, b: typed(a, b),
            lambda _, a, b, c: typed(a, b, c),
            lambda _, a, b, c, d: typed(a, b, c, d),
        )[arity - 1]
        definition.__name__, definition.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(definition)

    return decorate


def _arithmetic(instruction: str, *symbols: Any) -> None:
    # Not `contract`: which product of a·b + c·d is fused differs between fresh and cached code, and so would results.
    apply = _operation(2)(lambda e: getattr(e.builder, instruction)(e.vector(0), e.vector(1), flags=("nsz",)))
    for symbol in symbols:

        @overload(symbol, jit_options={"forceinline": True})
        def _(a: Any, b: Any) -> Any:
            def implementation(a: Any, b: Any) -> Any:
                return apply(a, b)

            return implementation if isinstance(a, Lanes) or isinstance(b, Lanes) else None


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)


@_operation(3)
def multiply_add(e: _Emitter) -> Any:
    """(a, b, c): a·b + c, in one instruction where the processor has it."""
    return e.call(f"llvm.fmuladd.{e.suffix}", e.vector(0).type, *map(e.vector, range(3)))


@_operation(2)
def slide(e: _Emitter) -> Any:
    """(a, b): the last lane of a, then all but the last of b."""
    return e.shuffle(e.values[0], e.values[1], range(WIDTH - 1, 2 * WIDTH - 1))


@_operation(2)
def splat(e: _Emitter) -> Any:
    """(array, number): the number in every lane, in the array's precision."""
    return e.vector(1)


@_operation(2)
def load(e: _Emitter) -> Any:
    """(array, index)"""
    return e.read(e.address(0, e.integer(1)))


@_operation(3, "nothing")
def store(e: _Emitter) -> Any:
    """(array, index, vector)"""
    e.builder.store(e.values[2], e.address(0, e.integer(1)), align=4)


@_operation(2, "nothing")
def prefetch(e: _Emitter) -> Any:
    """(array, index): start to bring that place into the second-level cache. Any index is harmless."""
    data = e.context.make_array(e.kinds[0])(e.context, e.builder, e.values[0]).data
    address = e.builder.bitcast(e.builder.gep(data, [e.integer(1)]), cgutils.voidptr_t)
    e.call("llvm.prefetch.p0", ir.VoidType(), address, _INT(0), _INT(2), _INT(1))


@_operation(4)
def load_some(e: _Emitter) -> Any:
    """(array, index, count, fill): only the first ``count`` lanes are read, and the others are ``fill``."""
    count = e.integer(2)
    address = e.address(0, e.integer(1), count=count)
    return e.unless_whole(count, lambda: e.read(address), lambda: e.masked_read(address, e.below(count), e.vector(3)))


@_operation(4, "nothing")
def store_some(e: _Emitter) -> Any:
    """(array, index, count, vector)"""
    count, value = e.integer(2), e.values[3]
    address = e.address(0, e.integer(1), count=count)
    name = f"llvm.masked.store.{e.suffix}.p0"
    e.unless_whole(
        count,
        lambda: e.builder.store(value, address, align=4),
        lambda: e.call(name, ir.VoidType(), value, address, _INT(4), e.below(count)),
    )


@_operation(3)
def load_halves(e: _Emitter) -> Any:
    """(array, index, index): 8 numbers from each place."""
    return e.shuffle(*(e.read(e.address(0, e.integer(j), HALF)) for j in (1, 2)), range(WIDTH))  # type: ignore[call-arg]


@_operation(2)
def first(e: _Emitter) -> Any:
    """(vector, count): zero from lane ``count`` on."""
    value, count = e.values[0], e.integer(1)
    return e.unless_whole(count, lambda: value, lambda: e.builder.select(e.below(count), value, value.type(None)))


@_operation(3)
def joined(e: _Emitter) -> Any:
    """(a, count, b): the first ``count`` lanes of a, and the others of b."""
    return e.builder.select(e.below(e.integer(1)), e.vector(0), e.vector(2))


@_operation(4)
def where_less(e: _Emitter) -> Any:
    """(a, b, x, y): x where a < b, and y elsewhere."""
    return e.builder.select(e.builder.fcmp_ordered("<", e.vector(0), e.vector(1)), e.vector(2), e.vector(3))


@_operation(2)
def at_least(e: _Emitter) -> Any:
    """(vector, bound). A NaN in the vector stays."""
    return e.builder.select(e.builder.fcmp_ordered("<", e.vector(0), e.vector(1)), e.vector(1), e.vector(0))


@_operation(2)
def at_most(e: _Emitter) -> Any:
    """(vector, bound). A NaN in the vector stays."""
    return e.builder.select(e.builder.fcmp_ordered(">", e.vector(0), e.vector(1)), e.vector(1), e.vector(0))


@_operation(1)
def root(e: _Emitter) -> Any:
    """The square root of each lane."""
    return e.call(f"llvm.sqrt.{e.suffix}", e.values[0].type, e.values[0])


@_operation(1, "number")
def total(e: _Emitter) -> Any:
    """The sum of the lanes."""
    value, width = e.values[0], WIDTH
    while width := width // 2:
        value = e.builder.fadd(e.shuffle(value, value, range(width)), e.shuffle(value, value, range(width, 2 * width)))
    return e.builder.extract_element(value, _INT(0))


def _halves(e: _Emitter, j: int) -> tuple[Any, Any]:
    value = e.values[j]
    return e.shuffle(value, value, range(HALF)), e.shuffle(value, value, range(HALF, WIDTH))


def _rounded(e: _Emitter, a: Any, b: Any) -> Any:
    """A product that is never fused into the sum that takes it, which leaves only one way to fuse that sum."""
    return e.builder.fmul(a, b, flags=("nsz",))


def _complex_product(e: _Emitter, value: tuple[Any, Any], cosine: Any, sine: Any) -> Any:
    def times(a: Any, b: Any) -> Any:
        return e.builder.fmul(a, b, flags=("contract",))

    real = e.builder.fsub(times(value[0], cosine), _rounded(e, value[1], sine), flags=("contract",))
    imaginary = e.builder.fadd(times(value[0], sine), _rounded(e, value[1], cosine), flags=("contract",))
    return e.shuffle(real, imaginary, range(WIDTH))


@_operation(1)
def conjugate(e: _Emitter) -> Any:
    """The complex conjugate."""
    real, imaginary = _halves(e, 0)
    return e.shuffle(real, e.builder.fneg(imaginary), range(WIDTH))


@_operation(2)
def plus_i(e: _Emitter) -> Any:
    """(a, b): a + i·b"""
    (a, b), (c, d) = _halves(e, 0), _halves(e, 1)
    return e.shuffle(e.builder.fsub(a, d), e.builder.fadd(b, c), range(WIDTH))


@_operation(2)
def minus_i(e: _Emitter) -> Any:
    """(a, b): a − i·b"""
    (a, b), (c, d) = _halves(e, 0), _halves(e, 1)
    return e.shuffle(e.builder.fadd(a, d), e.builder.fsub(b, c), range(WIDTH))


def _number(e: _Emitter) -> list[Any]:
    """The complex number at (array, index), its two parts each repeated 8 times."""
    pair = e.builder.bitcast(e.address(1, e.integer(2), 2), e.scalar.as_pointer())
    parts = [e.spread(e.builder.load(e.builder.gep(pair, [_INT(j)]))) for j in (0, 1)]
    return [e.shuffle(part, part, range(HALF)) for part in parts]


@_operation(3)
def spin(e: _Emitter) -> Any:
    """(vector, array, index): the complex vector times the complex number there."""
    return _complex_product(e, _halves(e, 0), *_number(e))


@_operation(3)
def unspin(e: _Emitter) -> Any:
    """(vector, array, index): the complex vector times the conjugate of the complex number there."""
    cosine, sine = _number(e)
    return _complex_product(e, _halves(e, 0), cosine, e.builder.fneg(sine))


@_operation(2)
def product(e: _Emitter) -> Any:
    """The complex product of two vectors."""
    return _complex_product(e, _halves(e, 0), *_halves(e, 1))


@_operation(4, "nothing")
def transpose(e: _Emitter) -> Any:
    """(source, 8 indices, target, 8 indices): copy 8 rows of 8 numbers, transposed."""
    builder = e.builder
    sources, targets = (cgutils.unpack_tuple(builder, e.values[j]) for j in (1, 3))
    for column in (0, 4):
        # Loads pair the halves of rows j and j + 4, so that no shuffle has to cross the middle of a register.
        quads = [e.read(e.address(0, builder.add(index, index.type(column)), 4)) for index in sources]
        rows = [e.shuffle(quads[j], quads[j + 4], range(HALF)) for j in range(4)]
        for half, picks in enumerate(([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15])):
            upper, lower = e.shuffle(rows[0], rows[1], picks), e.shuffle(rows[2], rows[3], picks)
            for j, pairs in enumerate(([0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15])):
                target = e.address(2, targets[column + 2 * half + j], HALF)
                builder.store(e.shuffle(upper, lower, pairs), target, align=4)
