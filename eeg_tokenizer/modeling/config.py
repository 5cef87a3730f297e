"""The settings that all of our models share."""

from typing import Any, ClassVar

from transformers import AutoConfig, PreTrainedConfig

from ..tokens.vocabulary import Vocabulary


class EEGConfig(PreTrainedConfig):
    """A stock transformer's config and a codec's. A model's `from_tokenizer` fills it in."""

    model_type = "eeg"
    sub_configs: ClassVar = {"backbone": AutoConfig}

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

    def __post_init__(self, **kwargs: Any) -> None:
        if not isinstance(self.backbone, PreTrainedConfig):
            self.backbone = AutoConfig.for_model(**self.backbone or {"model_type": "llama"})
        super().__post_init__(**kwargs)

    @property
    def vocabulary(self) -> Vocabulary:
        codec = AutoConfig.for_model(**self.codec)
        sizes = (codec.num_codebooks, codec.codebook_size, codec.max_group_size)
        return Vocabulary(*sizes, depth_limit=self.num_codebooks)
