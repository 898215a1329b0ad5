"""A matrix product that reads its operands where they lie, in 256-bit vector registers.

Numba does not keep a block of sums in registers by itself, so the inner loop is given in LLVM IR.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mihs_dask.kernels.compiled import inlined

HEIGHT_BYTES = 64  # of a block of the result: two registers
_LINE = 64
_WIDTH = 6  # twelve sums, two operands and a broadcast fill the sixteen registers


def _block_of(width: int) -> Any:
    """``out += factor·u·v`` for one block. Addresses and strides are in bytes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        factor, inner, u, u_step, v, v_step, v_next, out, out_next = arguments
        bits = signature.args[0].bitwidth
        lanes, index = 4 * HEIGHT_BYTES // bits, ir.IntType(32)
        vector = ir.VectorType(factor.type, lanes)
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{lanes}f{bits}"
        )

        def at(kind: Any, base: Any, stride: Any, count: int, offset: Any) -> Any:
            start = builder.inttoptr(base, cgutils.voidptr_t)
            place = builder.add(builder.mul(stride, stride.type(count)), offset)
            return builder.bitcast(builder.gep(start, [place]), kind.as_pointer())

        def spread(value: Any) -> Any:
            first = builder.insert_element(vector(ir.Undefined), value, index(0))
            return builder.shuffle_vector(first, first, ir.VectorType(index, lanes)(None))

        half, zero = inner.type(HEIGHT_BYTES // 2), inner.type(0)
        sums = [[cgutils.alloca_once_value(builder, vector(None)) for _ in range(2)]
                for _ in range(width)]  # fmt: skip
        with cgutils.for_range(builder, inner) as loop:
            in_u, in_v = builder.mul(loop.index, u_step), builder.mul(loop.index, v_step)
            column = [builder.load(at(vector, u, half, i, in_u), align=1) for i in range(2)]
            for j, pair in enumerate(sums):
                entry = spread(builder.load(at(factor.type, v, v_next, j, in_v), align=1))
                for part, total in zip(column, pair, strict=True):
                    builder.store(builder.call(fused, [part, entry, builder.load(total)]), total)
        for j, pair in enumerate(sums):
            for offset, total in zip((zero, half), pair, strict=True):
                place = at(vector, out, out_next, j, offset)
                terms = [spread(factor), builder.load(total), builder.load(place, align=1)]
                builder.store(builder.call(fused, terms), place, align=1)

    def typed(context: Any, factor: Any, inner: Any, u: Any, u_step: Any, v: Any, v_step: Any,
              v_next: Any, out: Any, out_next: Any) -> Any:  # fmt: skip
        return types.void(factor, *[types.intp] * 8), generate

    return intrinsic(typed)


_wide, _narrow = _block_of(_WIDTH), _block_of(1)


def _prefetching(context: Any, address: Any) -> Any:
    """Ask for a line in the second cache. An address that is not mapped does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
        fetch = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(
            fetch, [builder.inttoptr(arguments[0], cgutils.voidptr_t), *map(flag, (0, 2, 1))]
        )

    return types.void(types.intp), generate


_prefetch: Any = intrinsic(_prefetching)


@inlined
def add_in_registers(factor: Any, word: int, turned: bool, shape: Any,
                     u: Any, v: Any, out: Any, ahead: Any) -> None:  # fmt: skip
    """As ``add_product``, where the columns of ``out`` are a multiple of ``HEIGHT_BYTES`` long."""
    rows, columns, inner = shape
    u_at, v_at, out_at = np.intp(u[0]), np.intp(v[0]), np.intp(out[0])
    u_step, out_next = u[1] * word, out[1] * word
    v_step, v_next = (v[1] * word, word) if turned else (word, v[1] * word)
    blocks = max(1, columns // _WIDTH * (rows * word // HEIGHT_BYTES))
    j, line, lines = 0, np.intp(ahead[0]), -(-ahead[1] // (_LINE * blocks))
    while j < columns:
        wide = j + _WIDTH <= columns
        for i in range(0, rows * word, HEIGHT_BYTES):
            v_j, out_j = v_at + j * v_next, out_at + j * out_next + i
            if wide:
                for _ in range(lines):
                    _prefetch(line)
                    line += _LINE
                _wide(factor, inner, u_at + i, u_step, v_j, v_step, v_next, out_j, out_next)
            else:
                _narrow(factor, inner, u_at + i, u_step, v_j, v_step, v_next, out_j, out_next)
        j += _WIDTH if wide else 1
