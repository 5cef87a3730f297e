"""The work behind `EEGTokenizer`'s methods: encoding, decoding, live streams and saving."""

from typing import Protocol

from ..codecs.base import Codec
from ..recordings.signal.preprocessing import Preprocessing
from ..tokens.vocabulary import Vocabulary


class Tokenizer(Protocol):
    """What these modules need of `EEGTokenizer`, which imports them and so cannot be imported."""

    codec: Codec
    preprocessing: Preprocessing

    @property
    def fingerprint(self) -> str: ...

    @property
    def vocabulary(self) -> Vocabulary: ...

    def depth(self, num_codebooks: int | None = None) -> int: ...
