"""On/off problems against published optima, and the gaps that they certify within a time limit."""

import json
import resource
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fo_relax as fr
from benchmarks.harness import Row


def row(name: str, problem: Any, optimum: float | None = None, **options: Any) -> Row:
    started = time.perf_counter()
    result = fr.solve(problem, **options)
    seconds, checked = time.perf_counter() - started, fr.verify(problem, result)
    return {
        "instance": name,
        "status": str(result.status),
        "objective": None if result.objective is None else f"{result.objective:.10g}",
        "reference": None if optimum is None else f"{optimum:.10g}",
        "gap %": 100 * result.gap,
        "gap by the certificate %": 100 * checked.gap,
        "verified": checked.ok,
        "seconds": seconds,
        "peak GB so far": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    }


def public(quick: bool, data: Path) -> Iterator[Row]:
    reference = json.loads((data / "reference.json").read_text())
    cases = reference["facility_location"]["cases"] + reference["network_design"]["cases"]
    cases += [{"file": f"unit_commitment/{units}_0_1_w.mod"} for units in (100, 200)]
    for case in cases:
        name = case["file"].partition("/")[2]
        if quick and name not in ("cap41.txt", "capa.txt", "r04.5.dow"):
            continue
        with warnings.catch_warnings(action="ignore", category=fr.DataWarning):
            problem = fr.read(data / case["file"], **{key: case[key] for key in case.keys() & {"capacity"}})
        gap, limit = (0.01, 120) if name.endswith(".mod") else (1e-4, 120 if "optimum" in case else 20)
        optimum = case.get("optimum", case.get("best_known"))
        yield row(name, problem, optimum, gap=gap, time_limit=limit, engine="scip")


def run(quick: bool, data: Path | None) -> Iterator[Row]:
    if data is not None:
        yield from public(quick, data)
    for nodes, extra in [(40, 2)] if quick else [(200, extra) for extra in range(4, -1, -1)]:
        problem = fr.NetworkDesign.random(nodes, extra=extra)
        yield row(f"random network, {nodes} nodes, extra={extra}", problem, time_limit=600)
