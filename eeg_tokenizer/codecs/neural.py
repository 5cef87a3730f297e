"""What codecs trained by gradient share: a training pass, and coding in independent windows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import torch
from transformers.utils import ModelOutput

from ..errors import CheckpointError
from .base import Codec, CodecConfig


class NeuralCodecConfig(CodecConfig):
    window_seconds: float = 4.0  # each window is coded alone
    bfloat16: bool = False  # encode faster where the processor has it, and change some codes

    def __post_init__(self, **kwargs: object) -> None:
        self._require_counts("sampling_rate", "num_codebooks", "codebook_size")
        self._require_positive("window_seconds")
        super().__post_init__(**kwargs)

    @property
    def block_frames(self) -> int:
        return max(1, round(self.window_seconds * self.frame_rate))


@dataclass
class TrainingOutput(ModelOutput):
    signal: torch.Tensor  # the reconstruction, (batch, channels, samples) in microvolts
    codes: torch.Tensor | None = None  # (batch, codebooks, frames), if it was quantized
    # Its own losses, such as "commitment" and "codebook": scalars, or one for each item.
    losses: dict[str, torch.Tensor] | None = None


class NeuralCodec(Codec):
    """A family implements `forward`, `_encode_windows`, `_decode_windows` and `code_vectors`."""

    config: NeuralCodecConfig
    # Of one channel, in a batch of windows. Small batches stay in the processor's cache.
    samples_per_batch: ClassVar[int] = 2**16

    def forward(
        self,
        signal: torch.Tensor,
        electrodes: torch.Tensor | None = None,
        depths: torch.Tensor | None = None,
        quantize: bool = True,
    ) -> TrainingOutput:
        """Reconstruct (batch, channels, whole frames of samples) in microvolts, with gradients.

        Args:
            electrodes: (batch, channels, 2) ids.
            depths: (batch,): how many codebooks each item is decoded from. By default, all.
            quantize: If false, the latents go to the decoder as they are.
        """
        raise NotImplementedError

    def calibrate(self, batches: Iterator[tuple[torch.Tensor, torch.Tensor]]) -> None:
        """Adapt untrained weights to real (signal, electrodes), before the first training step."""

    def start_from(self, other: Codec) -> None:
        """Take the weights of a codec of the same shape, which may have more codebooks."""
        theirs, state = other.state_dict(), {}
        for name, tensor in self.state_dict().items():
            state[name] = theirs.get(name, torch.empty(0))
            if name.startswith("quantizer."):
                state[name] = state[name][: len(tensor)]
            if state[name].shape != tensor.shape:
                raise CheckpointError(
                    f"The {other.config.model_type} codec to start from has no tensor {name} of "
                    f"shape {tuple(tensor.shape)}; choose one with this config's layers."
                )
        self.load_state_dict(state)

    def _encode_windows(
        self, signal: torch.Tensor, electrodes: torch.Tensor | None, depth: int
    ) -> torch.Tensor:
        """(windows, channels, samples) to (windows, depth, frames). A window may be short."""
        raise NotImplementedError

    def _decode_windows(self, codes: torch.Tensor, electrodes: torch.Tensor | None) -> torch.Tensor:
        """(windows, depth, frames) to (windows, channels, samples)."""
        raise NotImplementedError

    def _encode(
        self, signal: torch.Tensor, electrodes: torch.Tensor | None, depth: int
    ) -> torch.Tensor:
        size = self.config.block_frames * self.config.hop_length
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self.config.bfloat16):
            return self._by_window(
                lambda windows, ids: self._encode_windows(windows, ids, depth),
                signal,
                electrodes,
                size,
            )

    def _decode(self, codes: torch.Tensor, electrodes: torch.Tensor | None) -> torch.Tensor:
        return self._by_window(self._decode_windows, codes, electrodes, self.config.block_frames)

    def _by_window(
        self,
        work: Callable[[torch.Tensor, torch.Tensor | None], torch.Tensor],
        values: torch.Tensor,
        electrodes: torch.Tensor | None,
        size: int,
    ) -> torch.Tensor:
        """Cut (batch, rows, length) every `size` steps, `work` on the windows, and join them."""
        samples = self.samples_per_batch * (1 if self.device.type == "cpu" else 16)
        limit = max(1, samples // (self.config.block_frames * self.config.hop_length))
        whole = values.shape[-1] // size * size
        joined = []
        for part in (values[..., :whole], values[..., whole:]):
            if not part.numel():
                continue
            count = max(1, part.shape[-1] // size)
            windows = part.unflatten(-1, (count, -1)).transpose(1, 2).flatten(0, 1)
            ids = None if electrodes is None else electrodes.repeat_interleave(count, dim=0)
            results = [
                work(windows[low : low + limit], None if ids is None else ids[low : low + limit])
                for low in range(0, len(windows), limit)
            ]
            joined.append(torch.cat(results).unflatten(0, (-1, count)).transpose(1, 2).flatten(2))
        return torch.cat(joined, dim=-1)
