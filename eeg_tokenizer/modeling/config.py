"""The settings that all of our models share."""

from typing import Any, ClassVar

from transformers import AutoConfig, PreTrainedConfig
from transformers.configuration_utils import SubConfigSpec

from ..tokens.vocabulary import Vocabulary


class EEGConfig(PreTrainedConfig):
    """A stock transformer's config and a codec's. A model's `from_tokenizer` fills it in."""

    model_type = "eeg"
    sub_configs_defaults: ClassVar = {"backbone": SubConfigSpec(AutoConfig, model_type="llama")}

    backbone: Any = None
    codec: Any = None  # a dict, so that transformers does not pass it the backbone's options
    fingerprint: str = ""  # of the tokenizer
    num_codebooks: int = 1
    vector_width: int = 1
    latent_width: int = 1

    # The classifier's settings.
    num_filters: int = 16  # spatial filters
    num_cosines: int = 4  # how finely a filter's output is followed over the window
    classifier_dropout: float = 0.3

    @property
    def vocabulary(self) -> Vocabulary:
        codec = AutoConfig.for_model(**self.codec)
        sizes = (codec.num_codebooks, codec.codebook_size, codec.max_group_size)
        return Vocabulary(*sizes, depth_limit=self.num_codebooks)
