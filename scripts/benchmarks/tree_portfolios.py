"""The tree beside SCIP on the perspective formulation, to a gap of 1e-4.

SCIP gets the same extracted diagonal and scaling as the tree, the residual as variables, and our rounded
incumbent's value as a cutoff. A last row sums the set; a SCIP run that hits its limit counts with that limit.
"""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pyscipopt import Model

import fo_relax as fr
from benchmarks import instances
from benchmarks.harness import Peer, Row, Timed, compared, timed

GAP = 1e-4


def by_scip(problem: Any, limit: float) -> Peer:
    # SCIP's tolerances are absolute, so the objective is scaled to about 100.
    incumbent, form = fr.relax(problem).objective, problem.form
    weight, model = 100 / incumbent, Model()
    model.hideOutput()
    x, square = model.addMatrixVar(form.size, ub=1.0), model.addMatrixVar(form.size)
    z, residual = model.addMatrixVar(form.size, vtype="B"), model.addMatrixVar(len(form.factor), lb=None)
    risk = model.addVar()
    model.addMatrixCons(np.sqrt(weight) * form.factor @ x == residual)
    model.addCons((residual * residual).sum() <= risk)
    model.addMatrixCons(weight * form.penalty.ridge * x * x <= square * z)
    model.addMatrixCons(x <= z)
    model.addCons(x.sum() == 1)
    model.addCons(z.sum() <= problem.k)
    model.addCons((1e3 * problem.mean * x).sum() >= 1e3 * problem.min_return)
    model.setObjective((risk + square.sum()) / 2)
    model.setObjlimit(100 * (1 + 10 * GAP))
    model.setParams({"limits/gap": GAP, "limits/time": limit})
    started = time.perf_counter()
    model.optimize()
    return Peer(time.perf_counter() - started, model.getStatus() in ("optimal", "gaplimit"))


def run(quick: bool, data: Path | None) -> Iterator[Row]:
    if data is None:
        return
    totals, all_reached = np.zeros(3), True
    for name, problem, case in instances.return_floor_portfolios(data):
        if quick and not name.startswith("port1"):
            continue
        ours = timed(partial(instances.afresh, fr.solve, problem, engine="tree", time_limit=30), budget=0.3)
        assert ours.result.status == "optimal" and abs(ours.result.objective / case["optimum"] - 1) <= GAP
        scip = by_scip(problem, 5.0 if quick else 30.0)
        totals += [ours.first, ours.seconds, scip.seconds]
        all_reached &= scip.reached
        yield compared(name, ours, {"SCIP": scip}) | {"nodes": ours.result.nodes}
    first, seconds, theirs = map(float, totals)
    yield compared("the set", Timed(first, seconds, None), {"SCIP": Peer(theirs, all_reached)}) | {
        "nodes": None
    }
