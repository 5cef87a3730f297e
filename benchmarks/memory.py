"""Time and peak memory of `encode` and `decode` as recordings grow. Linux only.

python benchmarks/memory.py [CHECKPOINT...] [--minutes 1 180]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from multiprocessing import Process
from pathlib import Path

from simulated_files import write_clinical_edf

COMMAND = ("-m", "eeg_tokenizer")


def run_python(*arguments: str | Path) -> str:
    """Seconds and peak megabytes of one command, start-up included."""
    start = time.perf_counter()
    command = [sys.executable, *arguments]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command} failed")
    return f"{time.perf_counter() - start:.1f} s | {usage.ru_maxrss * 1024 / 1e6:.0f} MB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoints", nargs="*", default=["banded-v1", "lapped-v1"])
    parser.add_argument("--minutes", type=int, nargs="+", default=[1, 180])
    arguments = parser.parse_args()
    print("Importing alone:", run_python("-c", "from transformers import PreTrainedModel"))
    print("| Checkpoint | Minutes | `encode` | Its peak | `decode` to EDF | Its peak |")
    print("|---|---:|---:|---:|---:|---:|")
    with tempfile.TemporaryDirectory() as folder:
        source, tokens, decoded = (Path(folder, n) for n in ("a.edf", "a.safetensors", "b.edf"))
        for minutes in arguments.minutes:
            # In a process of its own, since a child's peak starts from its parent's.
            writer = Process(target=write_clinical_edf, args=(source, 60 * minutes))
            writer.start()
            writer.join()
            for name in arguments.checkpoints:
                encode = run_python(
                    *COMMAND, "encode", source, "-o", tokens, "--model", name, "--quiet"
                )
                decode = run_python(
                    *COMMAND, "decode", tokens, "-o", decoded, "--model", name, "--quiet"
                )
                print(f"| `{name}` | {minutes} | {encode} | {decode} |", flush=True)


if __name__ == "__main__":
    main()
