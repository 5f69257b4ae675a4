"""Reproduce the figures and tables of Vihola (2012) on all cores.

Finished work is kept in the output folder, so an interrupted run goes on where it stopped.
"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

from paper import experiments, report
from rich.progress import track


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(experiments.PARTS)}; all by default")
    parser.add_argument("--full", action="store_true", help="the paper's chain lengths and replications")
    parser.add_argument(
        "--replications", type=int, help="runs per cell (default 10; the paper has 100 to 1,000)"
    )
    parser.add_argument("--iterations", type=int, help="chain length (default 50,000; the paper has 500,000)")
    parser.add_argument("--dimensions", type=int, nargs="+", default=[2, 4, 8, 16, 32], help="of the tables")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--output", type=Path, default=Path("output/paper"))
    options = parser.parse_args(arguments)
    if unknown := set(options.parts) - set(experiments.PARTS):
        parser.error(f"unknown part {', '.join(unknown)}")

    iterations = options.iterations or (500_000 if options.full else 50_000)
    tasks = []
    for part in options.parts or experiments.PARTS:
        replications = options.replications or (experiments.PARTS[part].replications if options.full else 10)
        tasks += experiments.tasks(part, options.dimensions, replications, iterations)
    (runs := options.output / "runs").mkdir(parents=True, exist_ok=True)
    pending = [task for task in tasks if not task.path(runs).exists()]
    print(f"{len(tasks) - len(pending)} of {len(tasks)} tasks are already done")

    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    pool = ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn"))
    try:
        futures = [pool.submit(task.run, runs) for task in pending]
        for future in track(as_completed(futures), total=len(futures), description="Sampling"):
            future.result()
    finally:
        pool.shutdown(cancel_futures=True)
    print(report.write(experiments.collect(tasks, runs), options.output))
    print(f"The figures and tables are in {options.output}")


if __name__ == "__main__":
    main()
