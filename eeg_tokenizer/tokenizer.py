"""`EEGTokenizer`: joins recordings, a codec and tokens."""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any, Self

import numpy as np
from mne.io import BaseRaw
from transformers import BatchEncoding

from . import hub
from .codecs.auto import AutoCodec, quiet_transformers, take_hub_options, tokenizer_folder
from .codecs.base import Codec
from .codecs.streaming import decode_stream, encode_stream
from .errors import ArgumentError, TokenError, warn
from .files import PathLike, as_path, atomic_folder
from .model_card import documents_to_save, read_documents
from .progress import progress_bar
from .recordings.channels.grouping import group_channels
from .recordings.recording import Playback, Recording
from .recordings.signal.preprocessing import Damage, Preprocessing
from .recordings.sources import open_recording
from .recordings.to_mne import to_raw
from .recordings.writers import write_recording
from .timeline import length_at, sample_bounds
from .tokens.batches import holds_tokens, split_batch, to_batch, unwrap_ids
from .tokens.encoding import EEGEncoding
from .tokens.rows import from_row
from .tokens.sequences import from_ids
from .tokens.vocabulary import Vocabulary


class EEGTokenizer:
    """Turns EEG recordings into discrete tokens and back. Get one with `from_pretrained`."""

    # As on transformers' tokenizers: users set the first, and Trainer reads the second.
    padding_side = "right"
    model_input_names = ("input_ids", "attention_mask")

    def __init__(self, codec: Codec, preprocessing: Preprocessing | None = None) -> None:
        if not isinstance(codec, Codec):
            raise ArgumentError(
                f"The codec is of type {type(codec).__name__}; to load a name or a folder, use "
                "EEGTokenizer.from_pretrained."
            )
        self.codec = codec.eval()
        self.preprocessing = preprocessing or Preprocessing()
        self._documents: dict[str, str] = {}  # the card and recipe that it was loaded with

    @classmethod
    def from_pretrained(cls, name: PathLike = hub.DEFAULT_CHECKPOINT, **options: Any) -> Self:
        """Load a bundled name, a folder or a Hub id, with `AutoCodec.from_pretrained`'s options."""
        folder = hub.find_checkpoint(name, **take_hub_options(options))
        tokenizer = cls(AutoCodec.from_pretrained(folder, **options), Preprocessing.load(folder))
        tokenizer._documents = read_documents(folder)
        return tokenizer

    def save_pretrained(self, folder: PathLike) -> None:
        """Write a complete checkpoint. Beside another model, it goes into a subfolder."""
        folder = tokenizer_folder(as_path(folder), self.codec)
        with atomic_folder(folder) as scratch, quiet_transformers():
            self.codec.save_pretrained(scratch)
            self.preprocessing.save(scratch)
            for name, text in documents_to_save(self, self._documents, folder).items():
                (scratch / name).write_text(text, "utf-8")

    def push_to_hub(
        self,
        repo_id: str,
        *,
        private: bool | None = None,
        token: str | bool | None = None,
        revision: str | None = None,
        commit_message: str = "Upload an EEG tokenizer",
    ) -> str:
        """Publish the checkpoint with its model card, and return the commit's address."""
        return hub.publish(
            self.save_pretrained,
            repo_id,
            private=private,
            token=token,
            revision=revision,
            commit_message=commit_message,
        )

    @property
    def fingerprint(self) -> str:
        """A digest of the codec and the preprocessing, which stored tokens carry."""
        steps = {name: value for name, value in asdict(self.preprocessing).items() if value}
        identity = json.dumps([self.codec.fingerprint, steps], sort_keys=True)
        return hashlib.sha256(identity.encode()).hexdigest()[:16]

    def encode(
        self,
        source: Any,
        *,
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
        unit: str | None = None,
        picks: str | Sequence[str] | Sequence[int] | None = None,
        reference: str | Sequence[tuple[str, str]] | None = None,
        groups: str | Sequence[Sequence[str]] | None = None,
        seed: int | None = None,
        num_codebooks: int | None = None,
        max_error_uv: float | None = None,
        progress: bool = True,
    ) -> EEGEncoding:
        """Encode a path, an MNE Raw or Epochs, or a (channels, samples) array.

        Args:
            sfreq: The rate in Hz, which an array needs.
            ch_names: An array's channel labels.
            unit: "V", "mV", "uV" or "nV". It overrides a file's own; an array's default is volts.
            picks: "all", or labels or indices. By default, the channels that hold brain signal.
            reference: "average", "tcp", or a list of pairs. By default, as recorded.
            groups: How a grouped codec bundles channels: "proximity" (the default), "single",
                "epilepsy", "abnormal", "random", or lists of labels.
            seed: For random groups.
            num_codebooks: The depth. By default the checkpoint's; under an error bound a twelfth
                of that, and 1 for a bound of 0.
            max_error_uv: Also store corrections, so that no decoded sample is further off.
            progress: Show a bar on long work.
        """
        config = self.codec.config
        depth = config.depth(num_codebooks)
        if max_error_uv is not None:
            from .corrections import check_bound

            check_bound(max_error_uv)
            if num_codebooks is None:
                # Corrections reach a bound in fewer bits than further codebooks do.
                depth = max(1, depth // 12) if max_error_uv else 1
        recording = open_recording(
            source, sfreq=sfreq, ch_names=ch_names, unit=unit, picks=picks, reference=reference
        )
        grouped = group_channels(recording, groups, config.max_group_size, seed)
        damage = Damage()
        encoding = EEGEncoding(
            codes=self._encode_segments(recording, grouped, depth, damage, progress),
            ch_names=recording.ch_names,
            groups=grouped,
            electrodes=recording.electrodes,
            positions=recording.positions,
            sfreq=recording.sfreq,
            frame_rate=config.frame_rate,
            codebook_size=config.codebook_size,
            fingerprint=self.fingerprint,
            segments=recording.segments,
            annotations=recording.annotations,
            missing=sorted(damage.missing),
            left_out=recording.left_out,
            clipped={recording.ch_names[ch]: n for ch, n in sorted(damage.clipped.items())},
        )
        damage.report(recording, self.preprocessing.clip_uv)
        if max_error_uv is not None:
            from .corrections import make_corrections

            encoding.corrections = make_corrections(
                recording, self._reconstruct(encoding, progress), max_error_uv
            )
            encoding.max_error_uv = float(max_error_uv)
        return encoding

    def decode(self, tokens: Any, *, progress: bool = True) -> BaseRaw:
        """Decode an encoding, a corpus row or one sequence of ids to an MNE Raw in volts."""
        return to_raw(self._play(tokens, progress))

    def decode_to_file(
        self, tokens: Any, path: PathLike, *, overwrite: bool = False, progress: bool = True
    ) -> None:
        """Decode to an .edf, .bdf or .fif file, without holding the signal in memory.

        An earlier decoded file is replaced; any other only with `overwrite`.
        """
        write_recording(self._play(tokens, progress), path, overwrite=overwrite)

    def batch_decode(self, sequences: Iterable[Any]) -> list[BaseRaw]:
        """`decode` for each of a batch of sequences, encodings or corpus rows."""
        batch = split_batch(sequences, ids=True)
        return [self.decode(tokens) for tokens in ([sequences] if batch is None else batch)]

    def __call__(
        self,
        sources: Any,
        *,
        layout: str = "time",
        padding: bool | str = False,
        padding_side: str | None = None,
        truncation: bool | str | None = None,
        max_length: int | None = None,
        add_special_tokens: bool = True,
        return_tensors: str | None = None,
        **options: Any,
    ) -> BatchEncoding:
        """Give the ids of a source, an encoding, a token file or a corpus row, or of a batch.

        `layout` is "time", "channel", "parallel" or "delayed"; `options` are `encode`'s.
        """
        batch, depth = split_batch(sources), options.get("num_codebooks")
        return to_batch(
            self._encode_each([sources] if batch is None else batch, options),
            self.vocabulary,
            single=batch is None,
            num_codebooks=None if depth is None else self.codec.config.depth(depth),
            layout=layout,
            padding=padding,
            padding_side=padding_side or self.padding_side,
            truncation=truncation,
            max_length=max_length,
            add_special_tokens=add_special_tokens,
            return_tensors=return_tensors,
        )

    def map_function(self, window_seconds: float = 30.0, **options: Any) -> Callable[..., Any]:
        """A function for `datasets`' batched `map`, from recordings to a row per window."""
        from .corpus.mapping import MapFunction

        return MapFunction(self, window_seconds, **options)

    @cached_property
    def vocabulary(self) -> Vocabulary:
        config = self.codec.config
        return Vocabulary(config.num_codebooks, config.codebook_size, config.max_group_size)

    @property
    def vocab_size(self) -> int:
        return self.vocabulary.size

    @property
    def pad_token_id(self) -> int:
        return self.vocabulary.pad_id

    @property
    def bos_token_id(self) -> int:
        return self.vocabulary.bos_id

    @property
    def eos_token_id(self) -> int:
        return self.vocabulary.eos_id

    @property
    def mask_token_id(self) -> int:
        return self.vocabulary.mask_id

    def __len__(self) -> int:
        return self.vocab_size

    def convert_ids_to_tokens(self, ids: Any) -> Any:
        """The readable name of an id, or those of a sequence of ids."""
        return self.vocabulary.names_of(ids)

    def convert_tokens_to_ids(self, tokens: Any) -> Any:
        return self.vocabulary.ids_of(tokens)

    def __repr__(self) -> str:
        config = self.codec.config
        return (
            f"EEGTokenizer({config.model_type}, {config.num_codebooks} codebooks of "
            f"{config.codebook_size}, {config.frame_rate:g} frames/s, {self.fingerprint!r})"
        )

    def _encode_each(self, sources: list[Any], options: dict[str, Any]) -> list[EEGEncoding]:
        """Encode the recordings, and check what is already tokens."""
        known = EEGTokenizer.encode.__kwdefaults__ or {}
        if unknown := sorted(set(options) - set(known)):
            raise ArgumentError(
                f"The tokenizer has no option {unknown[0]!r}; beside those that lay out, pad and "
                f"truncate the ids, it takes {', '.join(known)}."
            )
        stored, fingerprint = [holds_tokens(source) for source in sources], self.fingerprint
        for name in ("picks", "reference", "groups", "max_error_uv"):
            if any(stored) and options.get(name) is not None:
                warn(f"{name} has no effect on what is already tokens; pass it to `encode`.")
        return [
            self._as_encoding(source, fingerprint) if done else self.encode(source, **options)
            for source, done in zip(sources, stored, strict=True)
        ]

    def _encode_segments(
        self,
        recording: Recording,
        groups: list[list[int]],
        depth: int,
        damage: Damage,
        progress: bool,
    ) -> np.ndarray:
        config = self.codec.config
        frames = sum(
            length_at(segment.num_samples, recording.sfreq, config.frame_rate)
            for segment in recording.segments
        )
        codes, done = np.empty((len(groups), depth, frames), np.int32), 0
        with progress_bar(frames, "Encoding", show=progress, unit="frame") as bar:
            for start, stop in sample_bounds(recording.segments):
                signal = self.preprocessing.apply(
                    recording, start, stop, config.sampling_rate, damage
                )
                for piece in encode_stream(self.codec, signal, groups, recording.electrodes, depth):
                    codes[..., done : done + piece.shape[-1]] = piece
                    done += piece.shape[-1]
                    bar.update(piece.shape[-1])
        return codes

    def _as_encoding(self, tokens: Any, fingerprint: str) -> EEGEncoding:
        """A checked encoding of this tokenizer's, from one, from a corpus row or from ids."""
        config, tokens = self.codec.config, unwrap_ids(tokens)
        if isinstance(tokens, Mapping):
            tokens = from_row(tokens)
        elif isinstance(tokens, str | os.PathLike):
            tokens = EEGEncoding.load(tokens)
        elif not isinstance(tokens, EEGEncoding):
            return from_ids(
                tokens,
                self.vocabulary,
                sfreq=config.sampling_rate,
                frame_rate=config.frame_rate,
                fingerprint=fingerprint,
            )
        if tokens.fingerprint != fingerprint:
            maker = hub.bundled_maker(tokens.fingerprint) or "the checkpoint that made them"
            raise TokenError(
                f"These tokens come from another codec (fingerprint {tokens.fingerprint!r}, not "
                f"{fingerprint!r}); use {maker}."
            )
        tokens._check()
        return tokens

    def _reconstruct(self, encoding: EEGEncoding, progress: bool) -> Iterator[np.ndarray]:
        """Stream what the codes alone give, in microvolts at the source's rate."""
        rate = self.codec.config.sampling_rate
        with progress_bar(encoding.num_samples, "Decoding", show=progress, unit="sample") as bar:
            for segment, frames in zip(encoding.segments, encoding.segment_frames, strict=True):
                codes = encoding.codes[..., slice(*frames)]
                signal = decode_stream(self.codec, codes, encoding.groups, encoding.electrodes)
                length = segment.num_samples
                for chunk in self.preprocessing.revert(signal, rate, encoding.sfreq, length):
                    bar.update(chunk.shape[1])
                    yield chunk

    def _play(self, tokens: Any, progress: bool) -> Playback:
        encoding = self._as_encoding(tokens, self.fingerprint)
        playback = Playback(
            ch_names=encoding.ch_names,
            sfreq=encoding.sfreq,
            segments=encoding.segments,
            positions=encoding.positions,
            annotations=encoding.annotations,
            missing=encoding.missing,
            chunks=self._reconstruct(encoding, progress),
        )
        if encoding.corrections is None:
            return playback
        from .corrections import apply_corrections

        return apply_corrections(playback, encoding.corrections)
