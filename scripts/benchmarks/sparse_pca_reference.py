"""Sparse PCA on the reference cases: `fr.relax` within 60 s, and `fr.solve` with a proof within 120 s.

Times include compilation. Arcene with all its 10,000 features comes first, so that the peak memory in
its row is its own.
"""

import resource
import time
from collections.abc import Iterator
from pathlib import Path

import fo_relax as fr
from benchmarks.components import sparse_pca
from benchmarks.harness import Row
from benchmarks.instances import reference_cases


def run(quick: bool, data: Path | None) -> Iterator[Row]:
    if data is None:
        return
    if not quick:
        problem = sparse_pca(data, "arcene", 20, features=None)
        result = fr.relax(problem, time_limit=60)
        assert fr.verify(problem, result).ok
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        found = {"gap, %": 100 * result.gap, "seconds": result.timings["total"], "peak GB": peak}
        yield {"instance": "arcene, 10,000 features, k = 20"} | found
    for case in reference_cases(data, "sparse_pca"):
        name, k = case["data"], case["k"]
        if quick and (k == 20 or name in ("arrhythmia", "arcene")):
            continue
        problem = sparse_pca(data, name, k)
        relaxed = fr.relax(problem, time_limit=60)
        # The searches with k = 20 are beyond what was asked of the published method, and get less time.
        solved = fr.solve(problem.replace(), time_limit=120 if k < 20 else 45, proof=True)
        started = time.perf_counter()
        assert fr.verify(problem, solved).ok
        checking = time.perf_counter() - started
        assert fr.verify(problem, relaxed).ok
        yield {
            "instance": f"{name}, k = {k}",
            "best known found": relaxed.objective >= case["best_known"] - 1e-6,
            "relax gap, %": 100 * relaxed.gap,
            "published, %": case["thesis_gap_percent"],
            "relax, s": relaxed.timings["total"],
            "solve": str(solved.status),
            "solve gap, %": 100 * solved.gap,
            "nodes": solved.nodes,
            "solve, s": solved.timings["total"],
            "verify, s": checking,
        }
