"""Running a codec over all groups of a long signal, a piece at a time, as if in one piece."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from ..timeline import rechunk
from .base import Codec
from .threads import map_in_threads

SAMPLES_PER_PIECE = 2**20  # over all channels
_SECONDS_PER_PIECE = 2048  # over all channels too; few enough that the cores start and end together

Piece = tuple[np.ndarray, int, int]  # an array, and the start and stop of what is not context


@dataclass
class GroupCoder:
    """A codec with the groups and the (channels, 2) electrodes of one recording."""

    codec: Codec
    groups: Sequence[Sequence[int]]
    electrodes: np.ndarray
    depth: int  # to encode at

    def encode(self, signals: np.ndarray) -> np.ndarray:
        """Turn (trials, channels, samples) into (trials, groups, depth, frames), all at once."""
        trials, frames = len(signals), -(-signals.shape[-1] // self.codec.config.hop_length)
        codes = np.empty((trials, len(self.groups), self.depth, frames), np.int32)
        for rows, channels in self._groups_by_size():
            output = self.codec.encode(
                torch.from_numpy(signals.take(channels, axis=1)).flatten(0, 1),
                torch.from_numpy(self.electrodes[channels]).repeat(trials, 1, 1),
                num_codebooks=self.depth,
            )
            codes[:, rows] = output.codes.unflatten(0, (trials, -1)).cpu().numpy()
        return codes

    def encode_stream(self, chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Turn (channels, samples) chunks of one segment into (groups, depth, frames) chunks."""
        hop = self.codec.config.hop_length

        def encode(piece: Piece) -> np.ndarray:
            signal, start, stop = piece
            return self.encode(signal[None])[0, ..., start // hop : -(-stop // hop)]

        return map_in_threads(encode, self._pieces(chunks, hop), self.codec.device)

    def decode_stream(self, codes: np.ndarray) -> Iterator[np.ndarray]:
        """Turn the (groups, depth, frames) codes of one segment into (channels, samples) chunks."""
        hop = self.codec.config.hop_length

        def decode(piece: Piece) -> np.ndarray:
            frames, start, stop = piece
            signal = np.empty((len(self.electrodes), (stop - start) * hop), np.float32)
            for rows, channels in self._groups_by_size():
                electrodes = torch.from_numpy(self.electrodes[channels])
                output = self.codec.decode(torch.from_numpy(frames[rows]), electrodes).signal
                signal[channels] = output[..., start * hop : stop * hop].float().cpu().numpy()
            return signal

        return map_in_threads(decode, self._pieces([codes], 1), self.codec.device)

    def _pieces(self, chunks: Iterable[np.ndarray], per_frame: int) -> Iterator[Piece]:
        """Cut a stream into whole blocks, each between the ends of its neighbours."""
        config = self.codec.config
        samples = min(SAMPLES_PER_PIECE, _SECONDS_PER_PIECE * config.sampling_rate)
        frames = samples // (len(self.electrodes) * config.hop_length)
        blocks = max(1, max(frames, 8 * config.context_frames) // config.block_frames)
        pieces = rechunk(chunks, blocks * config.block_frames * per_frame)
        context, start = config.context_frames * per_frame, 0
        held = [next(pieces)]  # a piece, after the end of the one before it
        for following in pieces:
            length = held[-1].shape[-1]
            yield np.concatenate([*held, following[..., :context]], axis=-1), start, start + length
            held, start = [held[-1][..., length - context :], following], context
        yield np.concatenate(held, axis=-1), start, start + held[-1].shape[-1]

    def _groups_by_size(self) -> Iterator[tuple[list[int], np.ndarray]]:
        """For each group size: the indices of those groups, and their (groups, size) channels."""
        for size in sorted({len(group) for group in self.groups}):
            rows = [row for row, group in enumerate(self.groups) if len(group) == size]
            yield rows, np.array([self.groups[row] for row in rows])
