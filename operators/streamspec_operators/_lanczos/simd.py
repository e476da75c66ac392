"""Vector instructions for kernels.

Numba does not vectorise a short loop over a row that it cannot prove unaliased. These emit LLVM's
portable vector types, which LLVM maps to whatever the CPU has: AVX-512, AVX2, NEON or plain SSE.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [offset])


def _add_scaled(_: Any, target: Any, at: Any, factor: Any, source: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        scalar = context.get_value_type(target.dtype)
        vector = ir.VectorType(scalar, LANES)
        into, out_of = (
            builder.bitcast(_address(context, builder, *where), vector.as_pointer())
            for where in ((target, *arguments[:2]), (source, *arguments[3:]))
        )
        factors = ir.Constant(vector, ir.Undefined)
        for lane in range(LANES):
            factors = builder.insert_element(factors, arguments[2], ir.IntType(32)(lane))
        multiply_add = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(vector, [vector] * 3),
            f"llvm.fmuladd.v{LANES}f{target.dtype.bitwidth}",
        )
        align = target.dtype.bitwidth // 8
        terms = [factors, builder.load(out_of, align=align), builder.load(into, align=align)]
        builder.store(builder.call(multiply_add, terms), into, align=align)

    return types.void(target, types.intp, target.dtype, source, types.intp), generate


def _prefetch(_: Any, array: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        word, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        hint = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(ir.VoidType(), [pointer, word, word, word]),
            "llvm.prefetch.p0",
        )
        address = builder.bitcast(_address(context, builder, array, *arguments), pointer)
        builder.call(hint, [address, word(0), word(3), word(1)])  # read, keep near, data cache

    return types.void(array, types.intp), generate


add_scaled: Callable[..., None] = intrinsic(_add_scaled)
"""add_scaled(target, at, factor, source, start): LANES elements, by flat offset, unchecked."""

prefetch: Callable[..., None] = intrinsic(_prefetch)
"""prefetch(array, at): start loading the cache line of one element, by flat offset."""
