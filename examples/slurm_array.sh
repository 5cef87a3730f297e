#!/bin/bash
# Tokenize a corpus with a SLURM job array. The jobs share nothing but the disk.
#
#     sbatch examples/slurm_array.sh ROOT OUT [more flags of eeg-tokenizer corpus]
#
# To finish what was cut short, submit the tasks that failed (sbatch --array=3,7 ...), or a whole
# array of any size, numbered from 0.

#SBATCH --job-name=eeg-tokenizer
#SBATCH --array=0-24
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=2G
#SBATCH --time=02:00:00

set -euo pipefail

# A task that is submitted again must take the share that it had. SLURM does not tell it the size of
# the array that it came from, so a whole array leaves a note of that.
note="$2/.work/slurm-array"
first=$SLURM_ARRAY_TASK_MIN
count=$SLURM_ARRAY_TASK_COUNT
if ((SLURM_ARRAY_TASK_MAX - first + 1 == count)) && [[ $first == 0 || $first == 1 && ! -f $note ]]; then
    mkdir -p "$2/.work"
    echo "$first $count" >"$note.$SLURM_ARRAY_TASK_ID"
    mv "$note.$SLURM_ARRAY_TASK_ID" "$note"
elif [[ -f $note ]]; then
    read -r first count <"$note"
else
    first=0 count=25 # as in --array above
fi

eeg-tokenizer corpus "$1" -o "$2" "${@:3}" \
    --num-proc "$SLURM_CPUS_PER_TASK" \
    --num-shards "$count" \
    --shard-index "$((SLURM_ARRAY_TASK_ID - first))"
