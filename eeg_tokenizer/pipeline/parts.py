"""What the pipeline needs of an `EEGTokenizer`."""

from typing import Protocol

from ..model_card import Checkpoint
from ..tokens.vocabulary import Vocabulary


class Tokenizer(Checkpoint, Protocol):
    @property
    def vocabulary(self) -> Vocabulary: ...

    def depth(self, num_codebooks: int | None = None) -> int: ...
