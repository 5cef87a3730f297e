"""Tokenize a corpus on Dask workers that SLURM starts. Needs the `dask` extra and dask-jobqueue.

    python examples/slurm_dask.py ROOT OUT --interface ib0 [more flags of eeg-tokenizer corpus]

Whoever can reach a Dask scheduler can run code on its workers, so name the cluster's private
network interface.
"""

import argparse
import subprocess
import sys
import time

from dask_jobqueue import SLURMCluster

SECONDS_BETWEEN_CHECKS = 30


def keep_workers(cluster: SLURMCluster, jobs: int, run: subprocess.Popen) -> int:
    """Submit jobs anew whenever all workers have reached their walltime, until `run` ends.

    `cluster.adapt` does not do this for jobs of several processes: it never sees that they ended.
    """
    cluster.scale(jobs=jobs)
    had_workers = False
    while True:
        try:
            return run.wait(SECONDS_BETWEEN_CHECKS)
        except subprocess.TimeoutExpired:
            has_workers = bool(cluster.scheduler_info["workers"])
        if had_workers and not has_workers:
            print("The workers have ended; submitting new jobs.", file=sys.stderr)
            cluster.scale(jobs=0)
            time.sleep(SECONDS_BETWEEN_CHECKS)  # for Dask to forget the old jobs, and their names
            cluster.scale(jobs=jobs)
        had_workers = has_workers


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], allow_abbrev=False)
    parser.add_argument("root")
    parser.add_argument("output")
    parser.add_argument("--interface", required=True, help="the network that the nodes share")
    parser.add_argument("--jobs", type=int, default=25)
    parser.add_argument("--cores", type=int, default=4, help="of each job")
    parser.add_argument("--queue")
    parser.add_argument("--walltime", default="02:00:00")
    arguments, flags = parser.parse_known_args()

    with SLURMCluster(
        cores=arguments.cores,
        processes=arguments.cores,  # one thread each, so a fatal file takes no other with it
        memory=f"{2 * arguments.cores} GB",
        queue=arguments.queue,
        walltime=arguments.walltime,
        interface=arguments.interface,
        worker_extra_args=["--no-dashboard"],
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        command = [sys.executable, "-m", "eeg_tokenizer", "corpus", arguments.root]
        command += ["-o", arguments.output, "--scheduler", cluster.scheduler_address, *flags]
        return keep_workers(cluster, arguments.jobs, subprocess.Popen(command))


if __name__ == "__main__":
    sys.exit(main())
