"""What can be read from each checkpoint's tokens without decoding, on the scalp test sets."""

from comparing import Bench, print_table

from eeg_tokenizer.evaluation.comparison import HIGHPASS_HZ
from eeg_tokenizer.evaluation.learnability import Learnability
from eeg_tokenizer.evaluation.spectra import highpass
from eeg_tokenizer.simulation import TEN_TWENTY

TOKENS_PER_SECOND = 16
COLUMNS = {
    "Depth": ("depth", "d"),
    "Tokens/s": ("tokens_per_second", "g"),
    "Waveform": ("waveform", "z.2f"),
    "Band power error (dB)": ("band_power_error_db", ".1f"),
    "From a neighbour": ("from_neighbour", ".2f"),
    "From the previous frame": ("from_previous_frame", ".2f"),
    "Stable": ("stable", ".2f"),
}


def main() -> None:
    bench = Bench(__doc__)
    clips = [
        *bench.clips("test/eegmmidb", 20, picks=[name.ljust(4, ".") for name in TEN_TWENTY]),
        *bench.clips("test/eegmat", 32),
        *bench.clips("test/ssvep", 60),
        *bench.clips("test/eeglab", 32),
    ]
    rows = []
    for name, tokenizer in bench.tokenizers.items():
        config = tokenizer.codec.config
        matched = min(max(1, int(TOKENS_PER_SECOND / config.frame_rate)), tokenizer.num_codebooks)
        for depth in sorted({matched, tokenizer.depth()}):
            learnability = Learnability(tokenizer, depth)
            for clip in clips:
                learnability.add(clip, highpass(clip.signal, clip.sfreq, HIGHPASS_HZ))
            read = learnability.summary()
            rows.append([f"`{name}`", *(format(read[key], spec) for key, spec in COLUMNS.values())])
    title = f"Band powers spread by {read['band_power_spread_db']:.1f} dB about their mean"
    print_table(title, ["Checkpoint", *COLUMNS], rows)


if __name__ == "__main__":
    main()
