"""The settings that follow from coding the frames of a lapped transform."""

from ..base import CodecConfig
from .transform import Transform


class TransformConfig(CodecConfig):
    """A family gives its `transform`, whose frames overlap only those next to them."""

    frame_length: int = 128

    @property
    def transform(self) -> Transform:
        raise NotImplementedError

    @property
    def hop_length(self) -> int:
        return self.frame_length

    @property
    def context_frames(self) -> int:
        return 1

    @property
    def lookahead_samples(self) -> int:
        return self.transform.overlap // 2

    def _require_codebook_size(self, loudness_steps: int) -> None:
        """The first codebook holds a whole number of outlines for each step of loudness."""
        sizes = [2**bits for bits in range(13) if 2**bits >= loudness_steps]
        self._require("codebook_size", sizes, f"a power of two from {sizes[0]} to {sizes[-1]}")
