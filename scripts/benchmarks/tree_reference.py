"""What the tree reaches within a time limit, compilation included: buy-ins, and 3,200 assets."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fo_relax as fr
from benchmarks import instances
from benchmarks.harness import Row


def solved(name: str, problem: Any, limit: float, gap: float = 1e-4) -> Row:
    result = fr.solve(problem, engine="tree", time_limit=limit, gap=gap)
    assert fr.verify(problem, result).ok
    figures = {"status": result.status, "gap": result.gap, "nodes": result.nodes}
    return {"instance": name, "limit": limit} | figures | {"seconds": result.timings["total"]}


def run(quick: bool, data: Path | None) -> Iterator[Row]:
    cases = [] if data is None else instances.reference_cases(data, "portfolio_buy_in")
    for case in cases[:1] if quick else cases:
        name = f"{Path(case['file']).name}, k = {case['k']}"
        yield solved(name, fr.read(data / case["file"], k=case["k"]), 120)
    for rank in (100,) if quick else (100, 1000):
        for k in (50,) if quick else (10, 50, 100, 200):
            problem = instances.factor_portfolio(3200, rank, k)
            yield solved(f"3,200 assets, rank {rank:,}, k = {k}", problem, 60, gap=1e-3)
