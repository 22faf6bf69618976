"""The default relaxation of the sparse form beside Clarabel and SCS, to a relative accuracy of 1e-4.

Our time is all of `fr.relax` on a new problem object: building the form, iterating, rounding and the
float64 bound. A peer's time is its solver's own, on the second-order cone model with the residual
(or factor exposure) as a variable, scaled as ours is, at the loosest tolerance at which its objective is
within 1e-4 of the relaxation's value.
"""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import clarabel
import numpy as np
import scs
from scipy import sparse

import fo_relax as fr
from benchmarks import instances
from benchmarks.harness import Peer, Row, compared, timed


def cone_model(form: Any) -> tuple[Any, Any, Any, Any, int, int]:
    """Return P, q, A, b and the numbers of equalities and inequalities, over (x, z, t, residual)."""
    size, depth = form.size, len(form.factor)
    unit, rows = sparse.eye_array(size, format="csr"), sparse.csr_array(form.rows)
    equal = form.loss.lower == form.loss.upper
    blocks = [
        [sparse.csr_array(form.factor), None, None, -sparse.eye_array(depth)],
        [rows[equal], None, None, None],
        [-rows[~equal], None, None, None],
        [None, sparse.csr_array(np.ones((1, size))), None, None],
        [None, unit, None, None],
    ]
    sides = [
        form.target,
        form.loss.lower[equal],
        -form.loss.lower[~equal],
        [form.budget.limit],
        np.ones(size),
    ]
    if form.constrained:
        blocks.append([-unit, None, None, None])
        sides.append(np.zeros(size))
    linear_rows = sum(map(len, sides))
    # x² ≤ z t as the cone ‖(z − t, 2x)‖ ≤ z + t, with each cone's three rows together.
    blocks += [[None, -unit, -unit, None], [None, -unit, unit, None], [-2 * unit, None, None, None]]
    order = np.r_[np.arange(linear_rows), linear_rows + np.arange(3 * size).reshape(3, size).T.ravel()]
    matrix = sparse.block_array(blocks, format="csr")[order]
    hessian = sparse.diags_array(np.r_[np.zeros(3 * size), np.ones(depth)])
    cost = np.r_[form.linear, np.zeros(size), form.penalty.ridge / 2, np.zeros(depth)]
    side, equalities = np.r_[np.concatenate(sides), np.zeros(3 * size)], depth + int(equal.sum())
    return (
        sparse.csc_matrix(hessian),
        cost,
        sparse.csc_matrix(matrix),
        side,
        equalities,
        linear_rows - equalities,
    )


def peers(problem: Any, value: float, limit: float) -> dict[str, Peer]:
    form = problem.form
    hessian, cost, matrix, side, equalities, inequalities = cone_model(form.normalised(form.units()))

    def by_clarabel(tolerance: float) -> float:
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.time_limit = False, limit
        settings.tol_gap_abs = settings.tol_gap_rel = tolerance * value / form.scale
        settings.tol_feas = tolerance
        cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(inequalities)]
        cones += [clarabel.SecondOrderConeT(3)] * form.size
        return clarabel.DefaultSolver(hessian, cost, matrix, side, cones, settings).solve().obj_val

    def by_scs(tolerance: float) -> float:
        data = {"P": hessian, "A": matrix, "b": side, "c": cost}
        cones = {"z": equalities, "l": inequalities, "q": [3] * form.size}
        options = {"eps_abs": tolerance * value / form.scale, "eps_rel": tolerance, "time_limit_secs": limit}
        return scs.solve(data, cones, verbose=False, **options)["info"]["pobj"]

    found = {}
    for name, solver in (("Clarabel", by_clarabel), ("SCS", by_scs)):
        for tolerance in (1e-4, 1e-5, 1e-6, 1e-7):
            started = time.perf_counter()
            reached = abs(form.constant + form.scale * solver(tolerance) - value) <= 1e-4 * value
            found[name] = Peer(time.perf_counter() - started, reached)
            if reached or found[name].seconds >= limit:
                break
        if found[name].reached:
            limit = min(limit, found[name].seconds)  # A slower peer cannot change the ratio.
    return found


def run(quick: bool, data: Path | None) -> Iterator[Row]:
    cases = {
        f"riboflavin, γ = {gamma:g}": partial(
            instances.standardised, data, "riboflavin.csv.gz", k=10, gamma=gamma
        )
        for gamma in (0.02, 1.0)
        if data is not None
    }
    cases["3,200 assets, rank 100"] = partial(instances.factor_portfolio, 3200, 100, 50)
    if not quick:
        cases["3,200 assets, rank 1,000"] = partial(instances.factor_portfolio, 3200, 1000, 50)
        cases["1,000 × 5,000, correlated"] = partial(instances.correlated_design, 1000, 5000, 10, 0.01)
    for name, make in cases.items():
        problem = make()
        ours = timed(partial(instances.afresh, fr.relax, problem, gap=0))
        accurate = fr.relax(problem, tol=1e-7, gap=0, rounding="none").bound
        assert fr.verify(problem, ours.result).ok and ours.result.bound >= accurate * (1 - 1e-4)
        yield compared(name, ours, peers(problem, accurate, limit=30.0))
