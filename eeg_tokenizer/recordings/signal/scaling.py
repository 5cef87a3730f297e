"""Deciding each chosen channel's unit, and saying so where it is in doubt."""

from collections import defaultdict

import numpy as np

from ..readers.stored import Stored
from .units import MICROVOLTS, is_blank, is_plausible, likely_unit, typical_size, voltage_unit

_NOISE_STEP_UV = 1500.0  # as when floats are read as integers


def microvolt_gains(
    stored: Stored, chosen: list[int], brain: set[int], unit: str | None
) -> np.ndarray:
    """Microvolts per stored value for each chosen channel. Doubts go to `stored.warnings`.

    Only channels in `brain` are judged by their size. Other sensors keep their numbers.
    """
    gains, alike = {}, defaultdict(list)
    for index in chosen:
        spelled = stored.channels[index].unit
        stated = voltage_unit(spelled)
        if unit and (stated or is_blank(spelled) or index in brain):
            stated = unit
        gains[index] = MICROVOLTS[stated or "uV"]
        if index in brain:
            alike[stated, stored.rate_of(index)].append(index)
    for (stated, rate), indices in alike.items():
        samples = sum(segment.num_samples for segment in stored.segments) * rate / stored.sfreq
        spread, step = typical_size(stored.reader(indices, np.ones(len(indices))), round(samples))
        if stated is None:
            gains |= dict.fromkeys(indices, MICROVOLTS[_assume(stored, indices, spread)])
        elif spread and not is_plausible(spread * MICROVOLTS[stated]):
            _doubt(stored, indices, stated, spread)
        elif stored.states_sample_type and step * MICROVOLTS[stated] > _NOISE_STEP_UV:
            stored.warnings.append(
                f"the amplitude of {_some(stored, indices)} changes by about "
                f"{step * MICROVOLTS[stated]:.0f} uV from one sample to the next, which is "
                "implausible for EEG. Check the unit and the number format in its header."
            )
    return np.array([gains[index] for index in chosen])


def _assume(stored: Stored, indices: list[int], spread: float) -> str:
    assumed = "uV" if not spread or is_plausible(spread) else likely_unit(spread)
    spelled = stored.channels[indices[0]].unit
    found = "no unit is stated" if is_blank(spelled) else f"the unit {spelled!r} is not a voltage"
    stored.warnings.append(
        f"{found} for {_some(stored, indices)}; assumed {assumed}. Pass unit= to set it."
    )
    return assumed


def _doubt(stored: Stored, indices: list[int], stated: str, spread: float) -> None:
    likely = likely_unit(spread)
    advice = f"If the unit is {likely}, pass unit={likely!r}"
    stored.warnings.append(
        f"the amplitude of {_some(stored, indices)} is about {spread * MICROVOLTS[stated]:.3g} uV "
        f"with the unit taken as {stated}, which is implausible for EEG. "
        f"{advice if likely != stated else 'Check the source and its unit'}."
    )


def _some(stored: Stored, indices: list[int]) -> str:
    first = repr(stored.channels[indices[0]].label)
    return first if len(indices) == 1 else f"{first} and {len(indices) - 1} more"
