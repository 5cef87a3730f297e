"""BrainCodec's settings. The defaults are the paper's 64x model."""

import math
from typing import ClassVar

from ..neural import NeuralCodecConfig


class BrainCodecConfig(NeuralCodecConfig):
    model_type = "braincodec"
    fingerprint_fields: ClassVar[tuple[str, ...]] = ("block_frames", "unit_uv")

    sampling_rate: int = 512
    num_codebooks: int = 4
    codebook_size: int = 256
    strides: list[int] | tuple[int, ...] = (2, 2, 2, 2, 2, 2)  # of the encoder's stages
    base_width: int = 16  # doubles at each stage...
    max_width: int = 256  # ...up to this
    latent_width: int = 64
    kernel_size: int = 3
    residual_kernel_size: int = 3
    last_kernel_size: int = 3
    unit_uv: float = 1.0  # the microvolts that the network sees as 1
    beam_size: int = 1  # of the search for codes; the paper's is greedy

    def __post_init__(self, **kwargs: object) -> None:
        self._require_counts("strides", "base_width", "max_width", "latent_width", "beam_size")
        self._require_counts("kernel_size", "residual_kernel_size", "last_kernel_size")
        self._require_positive("unit_uv")
        self.strides = list(self.strides)
        super().__post_init__(**kwargs)

    @property
    def hop_length(self) -> int:
        return math.prod(self.strides)

    @property
    def widths(self) -> list[int]:
        """Before each of the encoder's stages, and after the last."""
        stages = range(len(self.strides) + 1)
        return [min(self.base_width * 2**stage, self.max_width) for stage in stages]
