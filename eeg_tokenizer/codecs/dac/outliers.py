"""Keeping one bad channel from spoiling its group.

A group shares its bits, so a channel that is far louder than the rest, or flat, would take them
all. In each frame, such an outlier's difference from the mean of the other channels is scaled down
to an ordinary size. A marker among the frame's codes tells the decoder how to scale it back.

`levels` is (batch, channels, frames): 0 for an ordinary channel, 1 for a flat one, and from 2 up,
ever stronger scaling.
"""

import torch
from torch.nn import functional

NUM_LEVELS = 12  # apart from 0; each place in a group has a marker for each

_FLAT = 1
_OCTAVES_PER_LEVEL = 0.75
_SMOOTHING_FRAMES = 5
_QUIETEST_UV = 1.0  # a quieter group is treated as if it had this amplitude
_FLAT_SHARE = 0.03  # of the amplitude of the group's median channel
# An ordinary difference is the spread of the group's quieter half, plus this share of its mean.
_SHARE_OF_MEAN = 0.5
_OUTLIER_RATIO = 6.0  # to an ordinary difference
_FAST_OUTLIER_RATIO = 8.0  # the same for the steps between samples, in which mains stands out


@torch.no_grad()
def find_levels(signal: torch.Tensor, hop: int) -> torch.Tensor:
    """The levels of a (batch, channels, samples) signal in microvolts, with `hop` to a frame."""
    frames = signal.float().unflatten(-1, (-1, hop))
    amplitude = _local_power(frames).sqrt()
    median = amplitude.median(dim=1, keepdim=True).values
    flat = amplitude < _FLAT_SHARE * median.clamp(min=_QUIETEST_UV)
    flat &= ~flat.all(dim=1, keepdim=True)
    rank = amplitude.masked_fill(flat, torch.inf).argsort(dim=1, stable=True).argsort(dim=1)
    quieter = (2 * rank < signal.shape[1]) & ~flat

    overall, fast = _excess(frames, quieter), _excess(frames.diff(), quieter)
    outlier = ~quieter & ((overall > _OUTLIER_RATIO) | (fast > _FAST_OUTLIER_RATIO))
    # Fast waves such as mains disturb the other channels most, so the larger excess sets the level.
    octaves = torch.maximum(overall, fast).log2()
    levels = (octaves / _OCTAVES_PER_LEVEL).round().clamp(_FLAT + 1, NUM_LEVELS).long()
    return torch.where(flat, _FLAT, levels * outlier)


def shrink_outliers(signal: torch.Tensor, levels: torch.Tensor) -> torch.Tensor:
    """Give each outlier an ordinary size. A flat channel becomes the mean of the others."""
    scales = torch.where(levels == _FLAT, 0, 2 ** (-_OCTAVES_PER_LEVEL * levels))
    return _scale_differences(signal, levels, scales).flatten(2)


def restore_outliers(signal: torch.Tensor, levels: torch.Tensor) -> torch.Tensor:
    """Undo `shrink_outliers`."""
    frames = _scale_differences(signal, levels, 2 ** (_OCTAVES_PER_LEVEL * levels))
    return frames.masked_fill(levels[..., None] == _FLAT, 0).flatten(2)


def insert_markers(codes: torch.Tensor, levels: torch.Tensor, first_marker: int) -> torch.Tensor:
    """Put each frame's markers after the first of its (batch, depth, frames) codes.

    The later codes move down, and the last ones, which matter least, drop out.
    """
    places = torch.arange(levels.shape[1], device=levels.device)[:, None]
    markers = torch.where(levels > 0, first_marker + places * NUM_LEVELS + levels - 1, -1)
    joined = torch.cat([codes[:, :1], markers, codes[:, 1:]], dim=1)
    present_first = (joined < 0).int().argsort(dim=1, stable=True)
    return joined.gather(1, present_first[:, : codes.shape[1]])


def read_levels(codes: torch.Tensor, channels: int, first_marker: int) -> torch.Tensor:
    """The levels that the markers among (batch, depth, frames) codes give."""
    markers = codes[:, None] - first_marker
    places = torch.arange(channels, device=codes.device)[:, None, None]
    return torch.where(markers // NUM_LEVELS == places, markers % NUM_LEVELS + 1, 0).amax(dim=2)


def _excess(frames: torch.Tensor, ordinary: torch.Tensor) -> torch.Tensor:
    """Each channel's difference from the ordinary channels' mean, in ordinary differences."""
    mean = _mean_of(frames, ordinary)
    difference = _local_power(frames - mean)
    spread = _mean_of(difference[..., None], ordinary)[..., 0]
    return (difference / (spread + _SHARE_OF_MEAN**2 * _local_power(mean) + _QUIETEST_UV**2)).sqrt()


def _scale_differences(
    signal: torch.Tensor, levels: torch.Tensor, scales: torch.Tensor
) -> torch.Tensor:
    frames = signal.unflatten(-1, (levels.shape[-1], -1))
    return frames + (scales[..., None] - 1) * (frames - _mean_of(frames, levels == 0))


def _mean_of(frames: torch.Tensor, chosen: torch.Tensor) -> torch.Tensor:
    """The mean of (batch, channels, frames, samples) over the channels chosen in each frame."""
    weights = chosen / chosen.sum(dim=1, keepdim=True).clamp(min=1)
    return (frames * weights[..., None]).sum(dim=1, keepdim=True)


def _local_power(frames: torch.Tensor) -> torch.Tensor:
    """The mean square of each frame and its neighbours."""
    power, reach = frames.square().mean(dim=-1), _SMOOTHING_FRAMES // 2
    return functional.avg_pool1d(power, _SMOOTHING_FRAMES, 1, reach, count_include_pad=False)
