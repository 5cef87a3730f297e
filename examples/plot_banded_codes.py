"""Draws what the codes of some of banded-v1's codebooks stand for.

python examples/plot_banded_codes.py docs/images/banded-codes.png
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import torch

from eeg_tokenizer import AutoCodec

CODEBOOKS, CODES = (1, 3, 6, 9, 14), (100, 101, 400, 700, 950)
STEP = 15  # of loudness: about 36 uV RMS
MIDDLE_ENVELOPE = 32 * STEP + 16

codec = AutoCodec.from_pretrained("banded-v1")
config = codec.config
figure, axes = plt.subplots(2, 3, figsize=(11, 6), layout="constrained")

spectra, edges = axes[0, 0], np.array(config.envelope_edges_hz)
for outline in (0, 8, 16, 24, 31):
    code = 32 * STEP + outline
    decibels = codec.code_vectors()[0, code, : len(edges) - 1]
    spectra.plot((edges[1:] + edges[:-1]) / 2, decibels, label=f"code {code}")
spectra.set(title="Codebook 0: the spectrum", xlabel="Hz", ylabel="dB", ylim=(-15, 60))
spectra.legend(frameon=False, fontsize="x-small", ncols=3, loc="upper center")

for axis, codebook in zip(axes.flat[1:], CODEBOOKS, strict=True):
    # The middle one of three frames, between silent ones. Taking off the decoding without the
    # last codebook leaves that code's own waveform.
    codes = torch.zeros(len(CODES), codebook + 1, 3, dtype=torch.long)
    codes[:, 0, 1], codes[:, codebook, 1] = MIDDLE_ENVELOPE, torch.tensor(CODES)
    waves = (codec.decode(codes).signal - codec.decode(codes[:, :-1]).signal)[:, 0]
    offsets = -1.7 * waves.abs().max() * torch.arange(len(CODES))
    seconds = np.arange(waves.shape[1]) / config.sampling_rate - 1
    axis.axvspan(0, 1, color="0.93")
    axis.plot(seconds, (waves + offsets[:, None]).T, linewidth=1)
    axis.set_yticks(offsets, [f"code {code}" for code in CODES])
    low, high = config.bands_hz[codebook - 1]
    axis.set(title=f"Codebook {codebook}: {low:g} to {high:g} Hz", xlim=(-0.5, 1.5))
    axis.set_xlabel("Seconds; the frame is grey")

figure.savefig(sys.argv[1], dpi=90)
