"""Completion at ten times the usual size and beyond, each case in a process of its own for its memory."""

import multiprocessing
import resource
from collections.abc import Iterator
from pathlib import Path

import fo_relax as fr
from benchmarks.harness import Row
from benchmarks.low_rank_instances import completion


def measure(size: int, share: float) -> Row:
    problem = completion(size, share=share)[0]
    result = fr.relax(problem, tol=1e-3, gap=1e-3)
    return {
        "completion": f"n = {size:,}, {share:.0%} observed",
        "status": str(result.status),
        "gap": result.gap,
        "iterations": result.iterations,
        "seconds": result.timings["total"],
        "compiling": result.timings["compile"],
        # A new problem, so that nothing is remembered from the run.
        "verified": fr.verify(problem.replace(), result).ok,
        "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    }


def run(quick: bool, data: Path | None) -> Iterator[Row]:
    for case in [(2000, 0.1)] if quick else [(600, 0.25), (6000, 0.25), (10_000, 0.02)]:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            yield pool.apply(measure, case)
