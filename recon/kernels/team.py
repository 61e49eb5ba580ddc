"""Split a range of work among OpenMP's threads, from compiled code.

This is what ``numba.prange`` does, but it compiles in a fraction of the time and starts no pool of numba's.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_INT, _VOID = ir.IntType(32), ir.VoidType()
_WORKER = ir.FunctionType(_VOID, [cgutils.voidptr_t])
_PARALLEL = ir.FunctionType(_VOID, [_WORKER.as_pointer(), cgutils.voidptr_t, _INT, _INT])


@intrinsic
def spread(typing: Any, body: Any, team: Any, count: Any, arguments: Any) -> Any:
    """Have each thread call ``body(begin, end, *arguments)`` on its share of ``count``. False if any of them raised.

    ``team`` holds the number of threads, then ``openmp.team_functions()``.
    """
    inner = body.get_call_type(typing, (types.int64, types.int64, *arguments), {})

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        compiled = body.dispatcher.overloads[inner.args]
        context.add_linking_libs([compiled.library])
        table = context.make_array(team)(context, builder, values[1]).data
        threads, parallel, *queries = (builder.load(cgutils.gep(builder, table, j)) for j in range(4))
        shared = cgutils.make_anonymous_struct(builder, [_INT(1), *queries, *values[2:]])
        job = cgutils.alloca_once_value(builder, shared)

        worker = ir.Function(builder.module, _WORKER, builder.module.get_unique_name("worker"))
        worker.linkage = "internal"
        inside = ir.IRBuilder(worker.append_basic_block())
        own = inside.bitcast(worker.args[0], job.type)
        *queries, total, packed = (inside.load(cgutils.gep(inside, own, 0, j)) for j in range(1, 5))
        query = ir.FunctionType(_INT, []).as_pointer()
        rank, size = (inside.sext(inside.call(inside.inttoptr(at, query), []), total.type) for at in queries)
        ends = [inside.sdiv(inside.mul(j, total), size) for j in (rank, inside.add(rank, total.type(1)))]
        given = [*ends, *cgutils.unpack_tuple(inside, packed)]
        status, _ = context.call_internal_no_propagate(inside, compiled.fndesc, inner, given)
        with inside.if_then(status.is_error):
            inside.store(_INT(0), cgutils.gep(inside, own, 0, 0))
        inside.ret_void()

        start = builder.inttoptr(parallel, _PARALLEL.as_pointer())
        builder.call(start, [worker, builder.bitcast(job, cgutils.voidptr_t), builder.trunc(threads, _INT), _INT(0)])
        return builder.trunc(builder.load(cgutils.gep(builder, job, 0, 0)), ir.IntType(1))

    return types.boolean(body, team, types.int64, arguments), generate
