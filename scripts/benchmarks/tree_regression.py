"""The tree beside L0BnB, El0ps and OKRidge, to a gap of 1e-4.

OKRidge takes a limit k. The other two take a price per non-zero and a big-M, so each design appears in
both forms; those two start from our rounded incumbent, free of charge. Set FO_RELAX_PEERS to the
interpreter of an environment with `l0bnb el0ps okridge mpich requests setuptools`.
"""

import json
import os
import select
import subprocess
import tempfile
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from subprocess import PIPE
from typing import Any

import numpy as np

import fo_relax as fr
from benchmarks import instances
from benchmarks.harness import Peer, Row, compared, timed

GAP = 1e-4
LIMIT = 30.0


@cache
def peer_process() -> Any:
    command = [os.environ["FO_RELAX_PEERS"], str(Path(__file__).with_name("l0_peers.py"))]
    return subprocess.Popen(command, stdin=PIPE, stdout=PIPE, stderr=subprocess.DEVNULL, text=True)


def peer(name: str, problem: Any, ours: Any, limit: float) -> Peer:
    """A peer has reached the gap if it says so, and its point is as good as ours to that gap."""
    with tempfile.NamedTemporaryFile(suffix=".npz") as file:
        numbers = {"k": problem.k or 0, "penalty": problem.penalty, "gamma": problem.gamma}
        numbers |= {"big_m": 0 if problem.big_m is None else problem.big_m[0], "objective": ours.objective}
        np.savez(file, X=problem.X, y=problem.y, start=fr.relax(problem).x, **numbers)
        process = peer_process()
        request = {"peer": name, "file": file.name, "gap": GAP, "limit": limit}
        print(json.dumps(request), file=process.stdin, flush=True)
        # A peer looks at the clock only between nodes, and El0ps first compiles for most of a minute.
        if not select.select([process.stdout], [], [], limit + 90)[0]:
            process.kill()
            peer_process.cache_clear()
            return Peer(limit, False)
        if not (answer := process.stdout.readline()):
            raise RuntimeError(f"{name} crashed; run l0_peers.py by hand to see why")
        found = json.loads(answer)
    good = problem.objective(np.array(found["x"])) <= ours.objective * (1 + 2 * GAP)
    return Peer(found["seconds"], found["reached"] and good)


def priced(problem: Any, solution: Any) -> Any:
    """Return the form with a price of half of what the least useful chosen feature gains."""
    chosen = problem.X[:, solution.support]
    pivots = np.diag(np.linalg.inv(chosen.T @ chosen + np.eye(chosen.shape[1]) / problem.gamma))
    gains = solution.x[solution.support] ** 2 / (2 * pivots)
    return problem.replace(k=None, penalty=gains.min() / 2, big_m=1.5 * np.abs(solution.x).max())


def run(quick: bool, data: Path | None) -> Iterator[Row]:
    cases = {}
    if data is not None:
        cases["diabetes64"] = partial(instances.standardised, data, "diabetes64.csv", k=4, gamma=1.0)
    if data is not None and not quick:
        cases["riboflavin"] = partial(instances.standardised, data, "riboflavin.csv.gz", k=10, gamma=0.02)
    for columns in (1000,) if quick else (1000, 10_000, 100_000):
        cases[f"1,000 × {columns:,}"] = partial(instances.correlated_design, 1000, columns, 10, 0.02)
    for name, make in cases.items():
        problem = make()
        for form, rivals in (("limit", ["OKRidge"]), ("price", ["L0BnB"] if quick else ["L0BnB", "El0ps"])):
            ours = timed(partial(instances.afresh, fr.solve, problem, gap=GAP, time_limit=4 * LIMIT))
            row = {"instance": f"{name}, {form}", "status": ours.result.status, "nodes": ours.result.nodes}
            # OKRidge forms the p × p Gram matrix.
            if "FO_RELAX_PEERS" in os.environ and (form == "price" or problem.X.shape[1] <= 20_000):
                limit = min(LIMIT, 5.0) if quick else LIMIT
                found = {rival: peer(rival, problem, ours.result, limit) for rival in rivals}
                yield row | compared(row["instance"], ours, found)
            else:
                yield row | {"first call": ours.first, "seconds": ours.seconds}
            if form == "limit":
                problem = priced(problem, ours.result)
