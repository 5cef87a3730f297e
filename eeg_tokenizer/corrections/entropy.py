"""Sequences of integers to bytes and back.

Each integer becomes a small symbol and some raw bits. Symbols are sorted into streams by context,
and each stream is range-coded with the frequencies of its own past. So a decoder can have
constriction decode whole streams at once, and still choose each context from the integers before.
"""

import struct
from collections.abc import Iterator
from enum import IntEnum

import constriction
import numpy as np

from ..compiled import compiled


class Kind(IntEnum):
    """What a sequence holds. Each kind has its own statistics."""

    OTHER = 0
    LEVELS = 1
    EXPONENTS = 2
    CELLS = 3
    USED = 4
    COEFFICIENTS = 5
    RESIDUALS = 6  # the last, since its contexts follow


_RESIDUALS = int(Kind.RESIDUALS)
_UNSHIFTED_LEVELS = 20
_CONTEXTS = _RESIDUALS + 2 * _UNSHIFTED_LEVELS + 2
_DIRECT_SYMBOLS = 32  # smaller values are their own symbol; larger ones are classed by length
_ALPHABET = _DIRECT_SYMBOLS + 52
_PRIOR = 1 + (64 >> np.minimum(np.arange(_ALPHABET) // 2, 7))
_PRIOR_PER_COUNT = 64
_TOTAL_WEIGHT = 2**24 - _ALPHABET  # which constriction's fixed point takes without rounding
_FIRST_BATCH = 8
_PACKET_VALUES = 2**21
_MOST_PACKET_VALUES = 4 * _PACKET_VALUES
_PACKET_HEADER = struct.Struct("<II")  # range-coded words, bytes of raw bits


class Writer:
    def __init__(self) -> None:
        self._packets: list[bytes] = []
        self._symbols: list[np.ndarray] = []  # each (2, count): context and symbol
        self._bits: list[np.ndarray] = []  # one to a byte
        self._held = 0

    def put(self, kind: Kind, values: np.ndarray | list[int]) -> None:
        if self._held >= _PACKET_VALUES and len(values):
            self._close_packet()
        symbols, rests, widths = _to_symbols(np.asarray(values, np.int64), int(kind))
        self._symbols.append(symbols)
        self._held += len(values)
        self.put_bits(rests, widths)

    def put_bits(self, values: np.ndarray, widths: np.ndarray) -> None:
        """Add incompressible values, `widths` bits of each, to the packet of the last sequence."""
        self._bits.append(_to_bits(values, widths))

    def finish(self) -> bytes:
        self._close_packet()
        return b"".join(self._packets)

    def _close_packet(self) -> None:
        contexts, symbols = np.concatenate(self._symbols, axis=1)
        counts = np.bincount(contexts, minlength=_CONTEXTS)
        widths = bit_lengths(counts)
        streams = np.split(symbols[np.argsort(contexts, kind="stable")], np.cumsum(counts)[:-1])
        encoder = constriction.stream.queue.RangeEncoder()
        for stream in [widths, *streams]:
            for batch, model in _batches(stream.astype(np.int32)):
                encoder.encode(batch, model)
        words = encoder.get_compressed().astype("<u4")
        bits = np.packbits(np.concatenate([_to_bits(counts, widths), *self._bits]))
        self._packets += [_PACKET_HEADER.pack(len(words), len(bits)), bytes(words), bytes(bits)]
        self._symbols, self._bits, self._held = [], [], 0


class Reader:
    """Takes what a `Writer` was given, in order. Bad data raises ValueError or IndexError."""

    def __init__(self, data: memoryview) -> None:
        self._data = data
        self._load_packet()

    def take(self, kind: Kind, count: int) -> np.ndarray:
        if count and not self._left:
            self._load_packet()
        if not 0 <= count <= self._left:
            raise ValueError("a sequence runs past its packet")
        self._left -= count
        return _from_symbols(
            count, int(kind), self._symbols, self._cursors, self._bits, self._position
        )

    def take_bits(self, widths: np.ndarray) -> np.ndarray:
        return _from_bits(widths, self._bits, self._position)

    def _load_packet(self) -> None:
        num_words, num_bytes = _PACKET_HEADER.unpack_from(self._data)
        words = np.frombuffer(self._data, "<u4", num_words, _PACKET_HEADER.size)
        start = _PACKET_HEADER.size + words.nbytes
        self._bits = np.frombuffer(self._data, np.uint8, num_bytes, start)
        self._position = np.zeros(1, np.int64)
        self._data = self._data[start + num_bytes :]
        decoder = constriction.stream.queue.RangeDecoder(words.astype(np.uint32))

        def decode(count: int) -> np.ndarray:
            stream = np.empty(count, np.int32)
            for batch, model in _batches(stream):
                batch[:] = decoder.decode(model, len(batch))
            return stream.astype(np.uint8)

        counts = self.take_bits(decode(_CONTEXTS).astype(np.int64)).tolist()
        self._left = sum(counts)
        if min(counts) < 0 or self._left > _MOST_PACKET_VALUES:
            raise ValueError("a packet claims too many values")
        self._symbols = np.concatenate([decode(count) for count in counts])
        self._cursors = np.cumsum([0, *counts[:-1]])


def _batches(stream: np.ndarray) -> Iterator[tuple[np.ndarray, object]]:
    """Ever longer pieces of a stream, each with a model of those before it."""
    counts, start = _PRIOR.astype(np.int64), 0
    while start < len(stream):
        weights = counts * _TOTAL_WEIGHT // counts.sum()
        weights[0] += _TOTAL_WEIGHT - weights.sum()
        batch = stream[start : 2 * start + _FIRST_BATCH]
        yield batch, constriction.stream.model.Categorical(weights.astype(float), perfect=False)
        counts += _PRIOR_PER_COUNT * np.bincount(batch, minlength=_ALPHABET)
        start += len(batch)


def bit_lengths(values: np.ndarray) -> np.ndarray:
    return np.searchsorted(2 ** np.arange(63), values, side="right")


@compiled
def _bit_length(value: int) -> int:
    length = 0
    for step in (32, 16, 8, 4, 2, 1):
        if value >> step:
            value >>= step
            length += step
    return length + value


@compiled
def _context(kind: int, fast: int, slow: int, last: int) -> tuple[int, int]:
    """The context, and how many low bits go raw, from two running means of size in 1/1024."""
    if kind != _RESIDUALS:
        return kind, 0
    size = ((fast + 3 * slow) >> 4) + 2
    octave = _bit_length(size) - 2
    half = (size >> octave) & 1
    if 2 * octave < _UNSHIFTED_LEVELS:
        return kind + 2 * (2 * octave + half) + (last != 0), 0
    return kind + 2 * _UNSHIFTED_LEVELS + half, octave + 1 - _UNSHIFTED_LEVELS // 2


@compiled
def _update_sizes(fast: int, slow: int, value: int) -> tuple[int, int]:
    # An outlier counts for no more than 16 times the mean, so that a pop is soon forgotten.
    size = min(min(abs(value), 2**40) << 10, 16 * fast + 4096)
    return fast + ((size - fast) >> 2), slow + ((size - slow) >> 5)


@compiled
def _to_symbols(values: np.ndarray, kind: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(2, count) contexts and symbols, and the values and widths of the raw bits."""
    symbols = np.empty((2, len(values)), np.uint8)
    rests, widths = np.empty_like(values), np.empty_like(values)
    fast, slow, last, sign = 1024, 1024, 0, 1
    for index in range(len(values)):
        context, width = _context(kind, fast, slow, last)
        last = values[index]
        folded = 2 * abs(last) - (last * sign > 0)
        symbol = folded >> width
        if symbol >= _DIRECT_SYMBOLS:
            folded -= (_DIRECT_SYMBOLS - 1) << width
            extra = _bit_length(folded >> width) - 1
            symbol, width = _DIRECT_SYMBOLS + extra, width + extra
        symbols[0, index], symbols[1, index] = context, symbol
        rests[index], widths[index] = folded & ((1 << width) - 1), width
        if last and kind == _RESIDUALS:
            sign = 1 if last > 0 else -1
        fast, slow = _update_sizes(fast, slow, last)
    return symbols, rests, widths


@compiled(boundscheck=True)
def _from_symbols(
    count: int,
    kind: int,
    symbols: np.ndarray,
    cursors: np.ndarray,
    bits: np.ndarray,
    position: np.ndarray,
) -> np.ndarray:
    """Undo `_to_symbols`, and advance each context's cursor and the position in the raw bits."""
    values = np.empty(count, np.int64)
    fast, slow, last, sign, at = 1024, 1024, 0, 1, position[0]
    for index in range(count):
        context, width = _context(kind, fast, slow, last)
        symbol = np.int64(symbols[cursors[context]])
        cursors[context] += 1
        folded = symbol << width
        if symbol >= _DIRECT_SYMBOLS:
            extra = symbol - _DIRECT_SYMBOLS
            folded = (_DIRECT_SYMBOLS - 1 + (1 << extra)) << width
            width += extra
        if width:
            folded += _read_bits(bits, at, width)
            at += width
        last = ((folded + 1) >> 1) * (sign if folded & 1 else -sign)
        values[index] = last
        if last and kind == _RESIDUALS:
            sign = 1 if last > 0 else -1
        fast, slow = _update_sizes(fast, slow, last)
    position[0] = at
    return values


@compiled
def _to_bits(values: np.ndarray, widths: np.ndarray) -> np.ndarray:
    bits, at = np.empty(widths.sum(), np.uint8), 0
    for index in range(len(values)):
        for shift in range(widths[index] - 1, -1, -1):
            bits[at] = (values[index] >> shift) & 1
            at += 1
    return bits


@compiled
def _from_bits(widths: np.ndarray, bits: np.ndarray, position: np.ndarray) -> np.ndarray:
    values = np.empty(len(widths), np.int64)
    for index in range(len(widths)):
        values[index] = _read_bits(bits, position[0], widths[index])
        position[0] += widths[index]
    return values


@compiled(boundscheck=True)
def _read_bits(bits: np.ndarray, start: int, width: int) -> int:
    value = 0
    for at in range(start, start + width):
        value = (value << 1) | ((bits[at >> 3] >> (7 - (at & 7))) & 1)
    return value
