"""One encoding to ids, and back from the ids alone."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..electrodes import NO_ELECTRODE, channel_name, standard_positions
from ..errors import ArgumentError, TokenError
from ..timeline import Segment, bounds
from .encoding import EEGEncoding
from .header import write_header
from .layouts import Layout
from .parsing import ParsedSequence
from .vocabulary import BOS, EOS, Vocabulary


def to_ids(
    encoding: EEGEncoding,
    vocabulary: Vocabulary,
    *,
    layout: str = "time",
    num_codebooks: int | None = None,
    max_length: int | None = None,
    add_special_tokens: bool = True,
) -> dict[str, np.ndarray]:
    """The model inputs of one encoding, with as many whole frames as fit in `max_length` steps."""
    codes = _checked_codes(encoding, vocabulary, num_codebooks)
    order = Layout(layout, *codes.shape[:2])
    groups = [encoding.electrodes[group].tolist() for group in encoding.groups]
    opening, closing = write_header(order, groups, vocabulary), []
    if add_special_tokens:
        opening, closing = [BOS, *opening], [EOS]

    lengths = [stop - start for start, stop in encoding.segment_frames]
    if max_length is not None:
        lengths = _lengths_that_fit(order, lengths, len(opening) + len(closing), max_length)
    body = order.plan(lengths)
    plan = np.empty((len(opening) + len(body) + len(closing), *order.step_shape), np.int64)
    plan.T[..., : len(opening)] = np.negative(opening)
    plan[len(opening) : len(opening) + len(body)] = body
    plan[len(opening) + len(body) :] = -EOS

    frame, group, codebook = order.locate(plan)
    first_ids = vocabulary.code_ids(0).start + codebook * vocabulary.codebook_size
    return {
        "input_ids": np.where(plan < 0, -plan, first_ids + codes[group, codebook, frame]),
        "attention_mask": np.ones(len(plan), np.int64),
        "time_ids": frame,
        "group_ids": group,
        "codebook_ids": codebook,
        **_group_tables(encoding, vocabulary.max_group_size),
    }


def from_ids(
    ids: Any, vocabulary: Vocabulary, *, sfreq: float, frame_rate: float, fingerprint: str
) -> EEGEncoding:
    """The encoding, at the codec's rate `sfreq`, of as much of a sequence as is whole."""
    parsed = ParsedSequence(ids, vocabulary)
    codes = _complete_codes(parsed)
    groups = parsed.header.groups[: len(codes)]
    electrodes = np.array([channel for group in groups for channel in group])
    return EEGEncoding(
        codes=codes,
        ch_names=_number_repeats([channel_name(*channel) for channel in electrodes]),
        groups=[list(range(*span)) for span in bounds(map(len, groups))],
        electrodes=electrodes,
        positions=standard_positions(electrodes),
        sfreq=float(sfreq),
        frame_rate=frame_rate,
        codebook_size=vocabulary.codebook_size,
        fingerprint=fingerprint,
        segments=[
            Segment(start / frame_rate, round((stop - start) * sfreq / frame_rate))
            for start, stop in bounds(_first_frames(parsed.lengths, codes.shape[-1]))
        ],
    )


def _checked_codes(encoding: EEGEncoding, vocabulary: Vocabulary, depth: int | None) -> np.ndarray:
    codes = np.asarray(encoding.codes)
    if depth is not None and depth > codes.shape[1]:
        raise ArgumentError(
            f"num_codebooks is {depth}, and these tokens hold {codes.shape[1]}; ask for fewer, or "
            "encode the recording again."
        )
    codes = codes[:, : depth or vocabulary.depth_limit]
    largest = max(map(len, encoding.groups))
    if codes.shape[1] > vocabulary.max_depth or largest > vocabulary.max_group_size:
        raise TokenError(
            f"The encoding has {codes.shape[1]} codebooks and a group of {largest}, and this codec "
            f"takes {vocabulary.max_depth} and {vocabulary.max_group_size}; encode it again."
        )
    return codes


def _lengths_that_fit(
    layout: Layout, lengths: list[int], overhead: int, max_length: int
) -> list[int]:
    def steps(frames: int) -> int:
        return overhead + len(layout.plan(_first_frames(lengths, frames)))

    most = min(sum(lengths), max_length // layout.num_groups)
    if most == sum(lengths) and steps(most) <= max_length:
        return lengths
    if frames := bisect_right(range(1, most + 1), max_length, key=steps):
        return _first_frames(lengths, frames)
    raise ArgumentError(
        f"max_length is {max_length}, and the header with one frame of {layout.num_groups} "
        f"group(s) at depth {layout.depth} takes {steps(1)}; raise it, or take fewer channels or "
        "codebooks."
    )


def _first_frames(lengths: Sequence[int], frames: int) -> list[int]:
    """The lengths of the segments, cut after `frames` in all."""
    return [min(stop, frames) - start for start, stop in bounds(lengths) if start < frames]


def _group_tables(encoding: EEGEncoding, size: int) -> dict[str, np.ndarray]:
    """Each group's (size, 2) electrodes and (size, 3) positions."""
    members = np.array([[*group, *[-1] * (size - len(group))] for group in encoding.groups])
    absent = members[..., None] < 0
    return {
        "electrodes": np.where(absent, NO_ELECTRODE, encoding.electrodes[members]).astype(np.int64),
        "positions": np.where(absent, np.nan, encoding.positions[members]).astype(np.float32),
    }


def _complete_codes(parsed: ParsedSequence) -> np.ndarray:
    """(groups, codebooks, frames), without what a cut left incomplete."""
    layout, vocabulary = parsed.header.layout, parsed.vocabulary
    if layout is None:
        raise TokenError("The ids end before their header does; give a longer sequence.")
    plan = parsed.plan[: len(parsed.body)]
    codes = np.full((sum(parsed.lengths), layout.num_groups, layout.depth), -1, np.int32)
    found = parsed.body[plan >= 0] - vocabulary.code_ids(0).start
    codes.reshape(-1)[plan[plan >= 0]] = found % vocabulary.codebook_size

    frames = (codes >= 0).all(axis=2).sum(axis=0)  # of each group; never more than the one before
    groups = layout.num_groups
    if layout.name == "channel":
        # The group that was cut is dropped or shortens the others, whichever keeps more.
        groups = int(np.argmax(frames * np.arange(1, groups + 1))) + 1
    if not frames[groups - 1]:
        raise TokenError("The ids end before their first frame does; give a longer sequence.")
    return np.ascontiguousarray(codes[: frames[groups - 1], :groups].transpose(1, 2, 0))


def _number_repeats(names: list[str]) -> list[str]:
    earlier = [names[:index].count(name) for index, name in enumerate(names)]
    return [f"{name} ({n + 1})" if n else name for name, n in zip(names, earlier, strict=True)]
