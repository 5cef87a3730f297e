"""Pretrain the GPT demo's transformer on masked channels instead, for fine_tuning.py.

python benchmarks/pretrain_masked.py $EEG_TOKENIZER_DATA/data/train eeg-masked
"""

import argparse
from pathlib import Path

from transformers import LlamaConfig, Trainer, TrainingArguments, set_seed

from eeg_tokenizer import EEGTokenizer
from eeg_tokenizer.corpus import list_recordings
from eeg_tokenizer.modeling import EEGCollator, EEGForMaskedLM

SECONDS, STEPS = 30, 2500
BACKBONE = LlamaConfig(
    hidden_size=64, intermediate_size=128, num_hidden_layers=2, num_attention_heads=4
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="a folder of recordings")
    parser.add_argument("output", type=Path)
    args = parser.parse_args()

    set_seed(0)
    tok = EEGTokenizer.from_pretrained("banded-v1")
    rows = list_recordings(args.data).map(tok.map_function(SECONDS, montage="10-20"), batched=True)
    whole = [row for row in rows if row["duration"] >= SECONDS / 4 and not row["interpolated"]]
    arguments = TrainingArguments(
        args.output,
        max_steps=STEPS,
        per_device_train_batch_size=1,
        learning_rate=6e-3,
        warmup_steps=STEPS // 20,
        weight_decay=0.1,
        save_strategy="no",
        remove_unused_columns=False,
        dataloader_pin_memory=False,
    )
    model = EEGForMaskedLM.from_tokenizer(tok, BACKBONE)
    trainer = Trainer(model, arguments, EEGCollator(tok, mask="channel"), whole)
    trainer.train()
    trainer.save_model()


if __name__ == "__main__":
    main()
