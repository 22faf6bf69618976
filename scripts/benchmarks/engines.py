"""The tree beside outer approximation on SCIP, from the same root: the measurement behind engine="auto"."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import fo_relax as fr
from benchmarks import instances
from benchmarks.harness import Peer, Row, compared, timed


def classification(loss: str, gamma: float) -> Any:
    base = instances.correlated_design(200, 50, 5, gamma)
    return base.replace(y=base.y > 0, loss=loss)


def constrained(count: int) -> Any:
    rows = np.random.default_rng(1).standard_normal((count, 50))
    bands = rows, rows.mean(axis=1) - 0.1, rows.mean(axis=1) + 0.1
    return instances.factor_portfolio(50, 8, 8).replace(min_return=None, constraints=bands)


def run(quick: bool, data: Path | None) -> Iterator[Row]:
    cases = {"50 assets, 3 further rows": constrained(3)}
    if not quick:
        cases["50 assets, 10 further rows"] = constrained(10)
        cases |= {f"200 × 50, {loss}": classification(loss, 0.1) for loss in ("hinge", "logistic")}
        cases["60 × 80, big-M"] = instances.correlated_design(60, 80, 5, 1.0).replace(gamma=None, big_m=1.5)
    if data is not None and not quick:
        cases |= {name: p for name, p, _ in instances.return_floor_portfolios(data) if name.endswith("k = 5")}
    for name, problem in cases.items():
        solve = partial(fr.solve, problem, warm_start=fr.relax(problem, rounding="thorough"))
        ours, outer = timed(partial(solve, engine="tree"), budget=0.3), solve(engine="scip", time_limit=8)
        yield compared(name, ours, {"SCIP": Peer(outer.timings["total"], outer.status == "optimal")})
