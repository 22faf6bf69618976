"""Solve sparse regressions by L0BnB, El0ps or OKRidge: one JSON request a line in, one answer a line out.

These need NumPy 1, so they live in an environment of their own, whose interpreter runs this file.
"""

import contextlib
import json
import sys
import time
from typing import Any

import numpy as np


def by_l0bnb(p: dict[str, Any], gap: float, limit: float) -> tuple[Any, bool]:
    from l0bnb import BNBTree

    tree = BNBTree(p["X"], p["y"])
    weights = float(p["penalty"]), 0.5 / float(p["gamma"]), float(p["big_m"])
    found = tree.solve(*weights, gap_tol=gap, warm_start=p["start"], time_limit=limit)
    return found.beta, found.gap <= gap


def by_el0ps(p: dict[str, Any], gap: float, limit: float) -> tuple[Any, bool]:
    from el0ps.datafit import Leastsquares
    from el0ps.penalty import BigmL2norm
    from el0ps.solver import BnbSolver

    penalty = BigmL2norm(float(p["big_m"]), 0.5 / float(p["gamma"]))
    solver = BnbSolver(relative_gap=gap, time_limit=limit)
    found = solver.solve(Leastsquares(p["y"]), penalty, p["X"], float(p["penalty"]), x_init=p["start"])
    return found.x, "optimal" in str(found.status).lower()


def by_okridge(p: dict[str, Any], gap: float, limit: float) -> tuple[Any, bool]:
    from okridge.node import Node
    from okridge.tree import BNBTree

    # Version 0.1.1 calls this method by a former name when there are more features than samples.
    Node.lower_solve = Node.lower_solve_fast
    # Its objective is twice ours less ‖y‖², so the same absolute gap is another relative one.
    gap *= float(p["objective"] / abs(p["y"] @ p["y"] / 2 - p["objective"]))
    tree = BNBTree(p["X"], p["y"], gap_tol=gap, lambda2=1 / float(p["gamma"]), max_memory_GB=12)
    _, x, reached, *_ = tree.solve(int(p["k"]), gap_tol=gap, time_limit=limit)
    return x, reached <= gap


def answer(peer: str, file: str, gap: float, limit: float) -> dict[str, Any]:
    solve, problem = {"L0BnB": by_l0bnb, "El0ps": by_el0ps, "OKRidge": by_okridge}[peer], dict(np.load(file))
    # A few columns first, so that the peer's own compilation is not counted.
    solve(problem | {"X": np.asfortranarray(problem["X"][:, :30]), "start": problem["start"][:30]}, gap, 0.5)
    started = time.perf_counter()
    x, reached = solve(problem, gap, limit)
    return {"seconds": time.perf_counter() - started, "reached": bool(reached), "x": list(x)}


if __name__ == "__main__":
    for line in sys.stdin:
        with contextlib.redirect_stdout(sys.stderr):
            found = answer(**json.loads(line))
        print(json.dumps(found), flush=True)
