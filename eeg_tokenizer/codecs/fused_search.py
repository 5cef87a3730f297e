"""`cheapest_entries` for a processor: products and comparisons in one pass, held in registers."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from ..compiled import compiled

# Rows and entries that are worked on at once. Their products fill half of AVX2's registers.
_LANES, _ENTRIES_PER_STEP = 16, 4
_SIGN_BIT = -(2**31)


def search(
    rows: np.ndarray, entries: np.ndarray, biases: np.ndarray, either_sign: bool
) -> np.ndarray:
    # Repeating the last entry makes whole steps, and a repeat never wins a tie.
    order = np.arange(len(entries) + -len(entries) % _ENTRIES_PER_STEP).clip(max=len(entries) - 1)
    entries, chosen = np.ascontiguousarray(entries[order]), np.empty(len(rows), np.int64)
    _search(np.ascontiguousarray(rows), entries, biases[order], _SIGN_BIT * either_sign, chosen)
    return chosen


@compiled
def _search(
    rows: np.ndarray, entries: np.ndarray, biases: np.ndarray, sign: int, chosen: np.ndarray
) -> None:
    tile, winners = np.zeros((rows.shape[1], _LANES), np.float32), np.empty(_LANES, np.int32)
    for start in range(0, len(rows), _LANES):
        count = min(_LANES, len(rows) - start)
        for lane in range(count):
            for column in range(len(tile)):
                tile[column, lane] = rows[start + lane, column]
        _search_tile(tile, entries, biases, winners, len(tile), len(biases), sign)
        for lane in range(count):
            chosen[start + lane] = winners[lane]


@intrinsic
def _search_tile(
    typing: Any,
    tile: Any,
    entries: Any,
    biases: Any,
    winners: Any,
    width: Any,
    size: Any,
    sign: Any,
) -> Any:
    """Write the cheapest entry for each lane of a (width, lanes) tile into `winners`.

    `sign` is ORed into each product: the sign bit makes that `-abs(product)`, and 0 leaves it.
    This is spelled out in LLVM's portable vectors, since numba does not vectorise an argmin.
    """

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        tile, entries, biases, winners = (
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args[:4], arguments, strict=False)
        )
        width, size, sign = arguments[4:]
        floats, ints = ir.VectorType(ir.FloatType(), _LANES), ir.VectorType(ir.IntType(32), _LANES)
        multiply_add = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(floats, [floats] * 3), f"llvm.fmuladd.v{_LANES}f32"
        )

        def in_all_lanes(number: Any) -> Any:
            single = builder.bitcast(number, ir.VectorType(number.type, 1))
            return builder.shuffle_vector(single, single, ints(None))

        def element(array: Any, index: Any) -> Any:
            return in_all_lanes(builder.load(builder.gep(array, [index])))

        def variable(value: Any) -> Any:
            return cgutils.alloca_once_value(builder, value)

        columns, sign = builder.bitcast(tile, floats.as_pointer()), in_all_lanes(sign)
        lowest, best = variable(floats([float("inf")] * _LANES)), variable(ints(None))
        steps = cgutils.for_range_slice(
            builder, size.type(0), size, size.type(_ENTRIES_PER_STEP), size.type
        )
        with steps as (first, _):
            indices = [builder.add(first, size.type(n)) for n in range(_ENTRIES_PER_STEP)]
            products = [variable(floats(None)) for _ in indices]
            with cgutils.for_range(builder, width) as loop:
                column = builder.load(builder.gep(columns, [loop.index]), align=4)
                for index, product in zip(indices, products, strict=True):
                    value = element(entries, builder.add(builder.mul(index, width), loop.index))
                    terms = [column, value, builder.load(product)]
                    builder.store(builder.call(multiply_add, terms), product)
            for index, product in zip(indices, products, strict=True):
                signed = builder.or_(builder.bitcast(builder.load(product), ints), sign)
                cost = builder.fadd(builder.bitcast(signed, floats), element(biases, index))
                is_lower = builder.fcmp_ordered("<", cost, builder.load(lowest))
                number = in_all_lanes(builder.trunc(index, ir.IntType(32)))
                builder.store(builder.select(is_lower, cost, builder.load(lowest)), lowest)
                builder.store(builder.select(is_lower, number, builder.load(best)), best)
        builder.store(builder.load(best), builder.bitcast(winners, ints.as_pointer()), align=4)

    return numba.void(tile, entries, biases, winners, numba.intp, numba.intp, numba.int32), write
