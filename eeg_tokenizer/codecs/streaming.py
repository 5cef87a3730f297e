"""Running a codec over all groups of a long signal, a piece at a time, as if in one piece."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, pairwise

import numpy as np
import torch

from ..timeline import rechunk
from .base import Codec, CodecConfig
from .threads import map_in_threads

SAMPLES_PER_PIECE = 2**20  # over all channels
_SECONDS_PER_PIECE = 2048  # over all channels too; few enough that the cores start and end together

Groups = Sequence[Sequence[int]]
Piece = tuple[np.ndarray, int, int]  # an array, and the start and stop of what is not context


def encode_stream(
    codec: Codec, chunks: Iterable[np.ndarray], groups: Groups, electrodes: np.ndarray, depth: int
) -> Iterator[np.ndarray]:
    """Turn (channels, samples) chunks of one segment into (groups, depth, frames) chunks."""
    config, hop = codec.config, codec.config.hop_length

    def encode(piece: Piece) -> np.ndarray:
        signal, start, stop = piece
        codes = np.empty((len(groups), depth, -(-signal.shape[1] // hop)), np.int32)
        for rows, channels in _batches_of_equal_size(groups):
            output = codec.encode(
                torch.from_numpy(signal[channels]),
                torch.from_numpy(electrodes[channels]),
                num_codebooks=depth,
            )
            codes[rows] = output.codes.cpu().numpy()
        return codes[..., start // hop : -(-stop // hop)]

    pieces = rechunk(chunks, _frames_per_piece(config, len(electrodes)) * hop)
    return map_in_threads(encode, _with_context(pieces, config.context_frames * hop), codec.device)


def decode_stream(
    codec: Codec, codes: np.ndarray, groups: Groups, electrodes: np.ndarray
) -> Iterator[np.ndarray]:
    """Turn the (groups, depth, frames) codes of one segment into (channels, samples) chunks."""
    config, hop = codec.config, codec.config.hop_length

    def decode(piece: Piece) -> np.ndarray:
        frames, start, stop = piece
        signal = np.empty((len(electrodes), (stop - start) * hop), np.float32)
        for rows, channels in _batches_of_equal_size(groups):
            output = codec.decode(
                torch.from_numpy(frames[rows]), torch.from_numpy(electrodes[channels])
            )
            signal[channels] = output.signal[..., start * hop : stop * hop].float().cpu().numpy()
        return signal

    pieces = rechunk([codes], _frames_per_piece(config, len(electrodes)))
    return map_in_threads(decode, _with_context(pieces, config.context_frames), codec.device)


def _frames_per_piece(config: CodecConfig, num_channels: int) -> int:
    samples = min(SAMPLES_PER_PIECE, _SECONDS_PER_PIECE * config.sampling_rate)
    frames = max(samples // (num_channels * config.hop_length), 8 * config.context_frames)
    return max(1, frames // config.block_frames) * config.block_frames


def _with_context(pieces: Iterable[np.ndarray], context: int) -> Iterator[Piece]:
    """Each piece between the ends of its neighbours."""
    before: list[np.ndarray] = []
    for piece, following in pairwise(chain(pieces, [None])):
        assert piece is not None
        if not context:
            yield piece, 0, piece.shape[-1]
            continue
        after = [] if following is None else [following[..., :context]]
        start = context if before else 0
        yield np.concatenate([*before, piece, *after], axis=-1), start, start + piece.shape[-1]
        before = [piece[..., -context:]]


def _batches_of_equal_size(groups: Groups) -> Iterator[tuple[list[int], np.ndarray]]:
    """For each group size: the indices of those groups, and their (groups, size) channels."""
    for size in sorted({len(group) for group in groups}):
        rows = [row for row, group in enumerate(groups) if len(group) == size]
        yield rows, np.array([groups[row] for row in rows])
