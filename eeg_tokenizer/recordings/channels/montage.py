"""The same channels in the same order from any scalp recording.

A channel measures the difference of two electrodes, the second often a common reference. A wanted
channel is a sum of such differences wherever a chain of them links its ends. Otherwise the
electrodes that the source lacks are interpolated.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence, Set
from dataclasses import replace
from typing import Any

import numpy as np

from ...electrodes import (
    FIRST_SLOT,
    NAMES,
    NO_ELECTRODE,
    TEN_TWENTY,
    electrode_id,
    standard_positions,
)
from ...errors import ArgumentError, RecordingError, warn
from ..recording import Recording, is_present
from .labels import parse_label
from .referencing import TCP, subtract_average
from .selection import listing
from .splines import NEEDED_NEIGHBOURS, Spline, directions, fit_centre

_USUAL_REFERENCES = {NO_ELECTRODE, *map(electrode_id, ("A1", "A2", "M1", "M2"))}

Sum = dict[int, int]  # rows of a signal, each with the sign that it is added with


def checked_montage(montage: Any) -> str | list[str] | None:
    """The name "10-20" as it is, or a list of names in which a pair is spelled "Fp1-F7"."""
    if montage is None or (isinstance(montage, str) and montage == "10-20"):
        return montage
    ordered = isinstance(montage, Iterable) and not isinstance(montage, str | bytes | Set)
    if not ordered or not (items := list(montage)):
        raise ArgumentError(
            f"montage is {montage!r}; give '10-20', or a list such as ['C3', 'Cz'] or ['Fp1-F7']."
        )
    names: dict[tuple[int, int], str] = {}
    for item in items:
        name = "-".join(map(str, item)) if isinstance(item, list | tuple) else str(item)
        ends = parse_label(name).electrodes
        if ends is None or (len(parse_label(name).words) == 2 and ends[1] == NO_ELECTRODE):
            raise ArgumentError(
                f"montage holds {item!r}, which is no electrode of the 10-05 system and no pair of "
                "two; correct it, or choose the source's own channels with picks."
            )
        if ends in names:
            raise ArgumentError(f"montage holds {names[ends]!r} and {name!r}; give each once.")
        names[ends] = name
    return list(names.values())


def montage_channels(montage: Any, reference: Any) -> tuple[list[str], bool]:
    """The channels that a montage gives under a reference, and whether to subtract their mean."""
    names = list(TEN_TWENTY if montage == "10-20" else montage)
    if reference is None:
        return names, False
    electrodes = {first for first, second in map(_ends, names) if second == NO_ELECTRODE}
    method = reference.lower() if isinstance(reference, str) else None
    if method == "average" and len(electrodes) > 1:
        return names, True
    pairs = [pair for pair in TCP.split() if {*_ends(pair)} <= electrodes]
    if method != "tcp":
        is_listed = isinstance(reference, list) and reference
        pairs = list(checked_montage(reference) or ()) if is_listed else []
    if not pairs or not all({*_ends(pair)} <= electrodes for pair in pairs):
        raise ArgumentError(
            f"reference is {reference!r}, which the montage's electrodes cannot give; use "
            "'average', 'tcp' or pairs of them, or list the pairs as the montage."
        )
    return pairs, False


def apply_montage(recording: Recording, names: Sequence[str], average: bool) -> Recording:
    """The recording with exactly these channels. An error goes on from "The recording"."""
    wanted, network = [_ends(name) for name in names], _Network(recording)
    # A pair needs neither a reference nor interpolation where channels link its ends.
    sums = {row: network.potentials([b]).get(a) for row, (a, b) in enumerate(wanted) if b}
    measured = {row: terms for row, terms in sums.items() if terms is not None}
    rest = {row: ends for row, ends in enumerate(wanted) if row not in measured}
    needs_reference = [names[row] for row, (_, second) in rest.items() if second == NO_ELECTRODE]
    potentials = network.scalp(() if average else needs_reference) if rest else {}

    lacking = sorted({end for ends in rest.values() for end in ends if end} - set(potentials))
    known = sorted(set(potentials) - {NO_ELECTRODE})
    if lacking:
        spline = _spline(network, known, lacking)
    # The estimates follow the source's channels, as further rows.
    potentials |= {end: {len(recording.ch_names) + n: 1} for n, end in enumerate(lacking)}
    for row, (first, second) in rest.items():
        measured[row] = _combine(potentials[first], potentials[second] if second else {}, -1)
    outputs = [measured[row] for row in range(len(names))]

    def read(start: int, stop: int) -> np.ndarray:
        signal = recording.read(start, stop)
        if lacking:
            scalp = _add_up(signal, [potentials[electrode] for electrode in known])
            signal = np.vstack([signal, spline.estimate(scalp, is_present(scalp))])
        return _add_up(signal, outputs)

    electrodes = np.array(wanted)
    positions = standard_positions(electrodes)
    sources = range(len(recording.ch_names))
    copies = {n: row for n, terms in enumerate(outputs) for row in sources if terms == {row: 1}}
    for output, row in copies.items():
        if tuple(recording.electrodes[row]) == wanted[output]:
            positions[output] = recording.positions[row]
    calibrations = recording.calibrations if len(copies) == len(names) and not average else None
    single = [row for row, (_, second) in enumerate(wanted) if second == NO_ELECTRODE]
    unused = sorted(set(sources).difference(*outputs))
    return replace(
        recording,
        ch_names=list(names),
        electrodes=electrodes,
        positions=positions,
        read=subtract_average(read, single) if average else read,
        calibrations=calibrations and [calibrations[row] for row in copies.values()],
        interpolated=[names[row] for row, ends in rest.items() if {*ends} & {*lacking}],
        left_out=recording.left_out
        + [
            (recording.ch_names[row], recording.not_scalp.get(row, "not in the montage"))
            for row in unused
        ],
        not_scalp={},
    )


class _Network:
    """A recording's electrodes, linked by the channels that measure their differences."""

    def __init__(self, recording: Recording) -> None:
        self.links: dict[int, list[tuple[int, Sum]]] = defaultdict(list)
        self.references: Counter[int] = Counter()
        self.unnamed: dict[int, np.ndarray] = {}  # the positions of electrodes known only by those
        channels = zip(recording.electrodes.tolist(), recording.ch_names, strict=True)
        # In an order of their own, so that the source's does not matter.
        for row, ((first, second), _) in sorted(enumerate(channels), key=lambda item: item[1]):
            if row not in recording.not_scalp and np.isfinite(recording.positions[row]).all():
                self.links[second].append((first, {row: 1}))
                self.links[first].append((second, {row: -1}))
                self.references[second] += 1
                if first >= FIRST_SLOT:
                    self.unnamed[first] = recording.positions[row]

    def potentials(self, references: Iterable[int]) -> dict[int, Sum]:
        """Each electrode against the first reference that it is linked to, by the shortest way."""
        found: dict[int, Sum] = {}
        for reference in references:
            queue = [] if reference in found else [reference]
            found.setdefault(reference, {})
            for electrode in queue:
                for neighbour, step in self.links[electrode]:
                    if neighbour not in found:
                        found[neighbour] = _combine(found[electrode], step, 1)
                        queue.append(neighbour)
        return found

    def scalp(self, needs_reference: Sequence[str]) -> dict[int, Sum]:
        """The electrodes against the recording's common reference, or its most used one."""
        if not self.references:
            raise RecordingError(
                "has no good scalp electrode with a known name or position, so it cannot give the "
                "montage; name its channels, or set their positions in MNE."
            )
        (main, count), *_ = ranked = self.references.most_common()
        if main in _USUAL_REFERENCES:
            usual = [reference for reference, _ in ranked if reference in _USUAL_REFERENCES]
            potentials = self.potentials(usual)
            if len(apart := [NAMES[n] if n else "REF" for n in usual if not potentials[n]]) > 1:
                warn(f"The montage takes the references {' and '.join(apart)} to be the same.")
            return potentials
        if needs_reference and 2 * count <= self.references.total():
            raise RecordingError(
                f"is bipolar, and has no common reference for {listing(needs_reference)}; give a "
                "montage of pairs, such as 'Fp1-F7', or add reference='average'."
            )
        return self.potentials([main])


def _spline(network: _Network, known: list[int], lacking: list[int]) -> Spline:
    ids = np.array([(electrode, NO_ELECTRODE) for electrode in known + lacking])
    points = directions(standard_positions(ids))
    if rows := [row for row, electrode in enumerate(known) if electrode in network.unnamed]:
        placed = np.array([network.unnamed[known[row]] for row in rows])
        points[rows] = directions(placed, fit_centre(placed))
    spline = Spline(points[: len(known)], points[len(known) :])
    if far := [NAMES[electrode] for electrode in np.array(lacking)[spline.too_far]]:
        rule = " and ".join(f"{count} within {angle:g}" for count, angle in NEEDED_NEIGHBOURS)
        raise RecordingError(
            f"lacks {listing(far, 40)}, and has too few electrodes near enough to interpolate "
            f"({rule} degrees); leave those out of the montage."
        )
    return spline


def _ends(name: str) -> tuple[int, int]:
    ends = parse_label(name).electrodes
    assert ends is not None  # `checked_montage` saw to it
    return ends


def _combine(first: Sum, second: Sum, sign: int) -> Sum:
    signs = {row: first.get(row, 0) + sign * second.get(row, 0) for row in first | second}
    return {row: value for row, value in signs.items() if value}


def _add_up(signal: np.ndarray, sums: Sequence[Sum]) -> np.ndarray:
    """A row for each sum. Unlike a matrix product, it keeps a NaN out of the other rows."""
    result = np.zeros((len(sums), signal.shape[1]))
    with np.errstate(invalid="ignore", over="ignore"):
        for total, terms in zip(result, sums, strict=True):
            for row, sign in terms.items():
                total += sign * signal[row]
    return result
