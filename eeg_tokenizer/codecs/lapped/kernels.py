"""`band_sums` and `sweep` of `trellis.py`, compiled for the CPU."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba.extending import intrinsic

from ...compiled import compiled
from .config import LEAD_IN, LEVELS_PER_BIT, MAX_BITS, MAX_LEVEL, RUN_OUT, WINDOWS
from .frames import SCALES, Frames, band_of

_STATES = WINDOWS // 2
_LANES = 16
_ROWS_PER_TASK = 128
# No fastmath: fused multiply-adds would round differently from one processor to the next.
_compiled = compiled(error_model="numpy")


def band_sums(frames: Frames) -> torch.Tensor:
    bands = band_of(frames.errors.shape[1])
    sums = frames.errors.new_empty(len(frames.errors), 3, bands[-1] + 1)
    _over_rows(_band_sums, (frames.errors, frames.levels, sums), np.bincount(bands), SCALES**-2)
    return sums


def sweep(
    frames: Frames,
    envelope: torch.Tensor,
    values: torch.Tensor,
    drops: torch.Tensor,
    budget: int,
    bits: torch.Tensor | None = None,
) -> torch.Tensor:
    searching = bits is None
    bits = torch.empty(len(envelope), budget, dtype=torch.uint8) if bits is None else bits
    aligned = values.clone()  # loaded weights can start anywhere in a cache line
    tables = (aligned.numpy(), drops.numpy(), SCALES, band_of(frames.errors.shape[1]))
    _over_rows(_sweep, (*frames, envelope, bits.contiguous()), *tables, budget, searching)
    return bits


def _over_rows(kernel: Callable[..., None], tensors: Sequence[torch.Tensor], *shared: Any) -> None:
    """Share the rows among threads that end with the call, so that forking stays safe."""
    arrays = [tensor.numpy() for tensor in tensors]
    starts = range(0, len(arrays[0]), _ROWS_PER_TASK)
    threads = min(torch.get_num_threads(), len(starts))
    if threads <= 1:
        kernel(*arrays, *shared)
        return

    def run(start: int) -> None:
        kernel(*(array[start : start + _ROWS_PER_TASK] for array in arrays), *shared)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(run, starts))


@_compiled
def _band_sums(
    errors: np.ndarray,
    levels: np.ndarray,
    sums: np.ndarray,
    widths: np.ndarray,
    precisions: np.ndarray,
) -> None:
    for frame in range(len(errors)):
        i = np.uint64(0)  # unsigned indices are not checked for counting from the end
        for band in range(len(widths)):
            powers = ratios = weights = np.float32(0)
            for _ in range(widths[band]):
                power = errors[frame, i] * errors[frame, i]
                weight = precisions[np.uint16(levels[frame, i])]
                powers, ratios, weights = powers + power, ratios + power * weight, weights + weight
                i += np.uint64(1)
            sums[frame, 0, band], sums[frame, 1, band] = powers, ratios
            sums[frame, 2, band] = weights


@_compiled
def _sweep(
    all_errors: np.ndarray,
    all_levels: np.ndarray,
    all_entries: np.ndarray,
    envelopes: np.ndarray,
    strings: np.ndarray,
    values: np.ndarray,
    drops: np.ndarray,
    scales: np.ndarray,
    bands: np.ndarray,
    budget: int,
    searching: bool,
) -> None:
    steps = budget + RUN_OUT
    # For each bit of the string: the coefficient that is read there, or -1, and its row.
    readers, rows = np.empty(steps, np.int64), np.empty(steps, np.int64)
    # A bit for each state, so that a sweep's decisions stay in the nearest cache.
    costs, oldest = _aligned_costs(), np.empty((steps, _STATES // _LANES), np.uint16)
    nothing = np.float32(0)
    for frame in range(len(strings)):
        errors, levels, entries = all_errors[frame], all_levels[frame], all_entries[frame]
        bits = strings[frame]
        for i in range(len(levels)):
            levels[i] += envelopes[frame, np.uint64(bands[i])]
        for i in range(len(levels)):  # apart, since only this half can be vectorised
            levels[i] = min(max(levels[i], 0), MAX_LEVEL)
        _allocate(levels, entries, readers, rows)

        if searching:
            costs[0] = np.inf
            costs[0, 0] = 0
            for step in range(steps):
                i = readers[step]
                target, scale = (errors[i], scales[levels[i]]) if i >= 0 else (nothing, nothing)
                old, new = costs[step & 1], costs[~step & 1]
                _advance(old, new, oldest[step], values[rows[step]], target, scale)
            state = np.argmin(costs[steps & 1, :: 1 << RUN_OUT]) << RUN_OUT
            for step in range(steps - 1, -1, -1):
                if step < budget:
                    bits[step] = state & 1
                bit = oldest[step, state // _LANES] >> (state % _LANES) & 1
                state = (state >> 1) + bit * (_STATES // 2)

        window = 0
        for step in range(steps if len(bits) == budget else len(bits)):
            window = (2 * window + (bits[step] if step < budget else 0)) & (WINDOWS - 1)
            i, row = readers[step], rows[step]
            if i >= 0:
                errors[i] -= scales[levels[i]] * values[row, window]
                levels[i] = min(max(levels[i] - drops[row, window], 0), MAX_LEVEL)
                entries[i] = row * WINDOWS + window


@_compiled
def _allocate(
    levels: np.ndarray, entries: np.ndarray, readers: np.ndarray, rows: np.ndarray
) -> None:
    """Bisect for the water level that the budget reaches; the spare bits go to the first at it."""
    budget = len(readers) - LEAD_IN
    low, high, spare = -MAX_BITS * LEVELS_PER_BIT, MAX_LEVEL + 1, budget
    while high - low > 1:
        water, spent = (low + high) // 2, np.int16(0)
        for i in range(len(levels)):
            spent = np.int16(spent + _bits_above(levels[i], water))
        if spent >= budget:
            low = water
        else:
            high, spare = water, budget - int(spent)
    readers[:], rows[:], end = -1, 0, LEAD_IN - 1
    for i in range(len(levels)):
        if levels[i] >= low:
            width = _bits_above(levels[i], high)
            if spare and _bits_above(levels[i], low) > width:
                width, spare = width + 1, spare - 1
            if width:
                end += width
                readers[end], rows[end] = i, 2 * width + (entries[i] > 0)


@_compiled
def _bits_above(level: int, water: int) -> np.int16:
    # Left to itself numba widens to 64 bits, of which a vector holds a quarter as many.
    height = max(np.int16(level - water + LEVELS_PER_BIT), np.int16(0))
    return min(np.int16(height // LEVELS_PER_BIT), np.int16(MAX_BITS))


@_compiled
def _aligned_costs() -> np.ndarray:
    """(2, states), starting on a cache line, so that no vector straddles two."""
    room = np.empty(2 * _STATES + _LANES, np.float32)
    start = -(room.ctypes.data // room.itemsize) & (_LANES - 1)
    return room[start : start + 2 * _STATES].reshape(2, _STATES)


@intrinsic
def _advance(
    typing: Any, old: Any, new: Any, oldest: Any, values: Any, target: Any, scale: Any
) -> Any:
    """One step of `trellis._search`: from the `old` costs to the `new`, noting the `oldest` bits.

    Nearly all the time goes here. It is spelled out in LLVM's portable vectors, since the compiler
    vectorises the same loop only in some spellings, and is several times slower in the others.
    """

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        old, new, oldest, values = (
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args[:4], arguments, strict=False)
        )
        index = ir.IntType(32)

        def vector_at(array: Any, start: int, lanes: int = _LANES) -> Any:
            kind = ir.VectorType(array.type.pointee, lanes).as_pointer()
            return builder.bitcast(builder.gep(array, [index(start)]), kind)

        def repeat(vector: Any) -> Any:
            picks = [lane * vector.type.count // _LANES for lane in range(_LANES)]
            return builder.shuffle_vector(vector, vector, ir.VectorType(index, _LANES)(picks))

        single = ir.VectorType(ir.FloatType(), 1)
        target, scale = (repeat(builder.bitcast(number, single)) for number in arguments[4:])

        def carried(window: int) -> Any:
            return repeat(builder.load(vector_at(old, window // 2, _LANES // 2), align=4))

        def with_error(window: int) -> Any:
            value = builder.load(vector_at(values, window), align=4)
            error = builder.fsub(target, builder.fmul(scale, value))
            return builder.fadd(carried(window), builder.fmul(error, error))

        def keep_lower(cost: Callable[[int], Any]) -> None:
            for state in range(0, _STATES, _LANES):
                zero, one = cost(state), cost(state + _STATES)
                lower = builder.fcmp_ordered("<", one, zero)
                builder.store(builder.select(lower, one, zero), vector_at(new, state), align=4)
                flags = builder.bitcast(lower, ir.IntType(_LANES))
                builder.store(flags, builder.gep(oldest, [index(state // _LANES)]))

        is_read = builder.fcmp_ordered(">", arguments[5], ir.FloatType()(0))
        with builder.if_else(is_read) as branches:
            for branch, cost in zip(branches, (with_error, carried), strict=True):
                with branch:
                    keep_lower(cost)

    return numba.void(old, new, oldest, values, numba.float32, numba.float32), write
