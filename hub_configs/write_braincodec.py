"""Write the folders braincodec-2x to braincodec-256x-gan. Change them here, and run this again."""

import json
from pathlib import Path

BASE_RECIPE = {
    "steps": 96000,
    "batch_size": 32,
    "window_seconds": 4.0,
    "optimizer": "adam",
    "learning_rate": 1e-4,
    "schedule": [[0, 0.1], [0.3, 1], [1, 0.1]],
    "quantizer_dropout": 0.25,
    "losses": {"time": 1, "commitment": 1},
}
GAN_RECIPE = BASE_RECIPE | {
    "losses": {
        "time": 0.1,
        "spectral": 1,
        "line_length": 0.1,
        "feature": 3,
        "adversarial": 3,
        "commitment": 1,
    },
    "discriminator_learning_rate": 1e-6,
    "balance": True,
}


def config(stages: int) -> dict[str, object]:
    """Each stage halves the frame rate, and so doubles the compression ratio."""
    return {
        "model_type": "braincodec",
        "sampling_rate": 512,
        "window_seconds": 4.0,
        "strides": [2] * stages,
        "base_width": 16,
        "max_width": 256,
        "latent_width": 64,
        "num_codebooks": 4,
        "codebook_size": 256,
        "unit_uv": 50.0,
    }


def write_folders(root: Path) -> None:
    for stages in range(1, 9):
        for suffix, recipe in {"": BASE_RECIPE, "-gan": GAN_RECIPE}.items():
            folder = root / f"braincodec-{2**stages}x{suffix}"
            folder.mkdir(exist_ok=True)
            write_settings(folder / "config.json", config(stages))
            write_settings(folder / "preprocessor_config.json", {"highpass_hz": None})
            write_settings(folder / "training_config.json", recipe)


def write_settings(path: Path, settings: dict[str, object]) -> None:
    lines = ",\n".join(f'  "{name}": {json.dumps(value)}' for name, value in settings.items())
    path.write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    write_folders(Path(__file__).parent)
