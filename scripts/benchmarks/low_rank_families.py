"""The relaxations of sensor location, factor analysis and tensor completion, beside SCS and Clarabel.

A peer counts as finished if its value is within 1e-3 of our certified bound. Building its model is not timed.
"""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import sqrtm
from scipy.spatial.distance import pdist, squareform

import fo_relax as fr
from benchmarks.harness import Peer, Row, compared, timed

Case = tuple[str, Any, cp.Problem]


def sensors(count: int, random: np.random.Generator) -> Case:
    lengths = pdist(random.random((count, 2)))
    noisy = np.where(lengths < 2.5 / np.sqrt(count), lengths * random.normal(1, 0.01, len(lengths)), np.nan)
    first, second = (side[~np.isnan(noisy)] for side in np.triu_indices(count, 1))
    gram = cp.Variable((count, count), PSD=True)
    errors = (
        gram[first, first] + gram[second, second] - 2 * gram[first, second] - noisy[~np.isnan(noisy)] ** 2
    )
    model = cp.Problem(cp.Minimize(cp.trace(gram) + count**2 * cp.norm1(errors)))
    return f"{count} sensors", fr.SensorLocation(squareform(noisy)), model


def factors(size: int, random: np.random.Generator) -> Case:
    samples = random.standard_normal((5 * size, 3)) @ random.standard_normal((3, size))
    covariance = np.corrcoef((samples + random.standard_normal(samples.shape)).T)
    above, below, projection = (cp.Variable((size, size), PSD=True) for _ in range(3))
    specific, half = cp.diag(cp.Variable(size, nonneg=True)), sqrtm(covariance)
    whitening = np.linalg.inv(half)
    constraints = [
        covariance - specific - above + below >> 0,
        whitening @ (specific + above) @ whitening + projection >> np.eye(size),
        projection << np.eye(size),
        cp.trace(projection) <= 3,
    ]
    model = cp.Problem(cp.Minimize(cp.trace(above + below)), constraints)
    return f"3 factors of {size} variables, q = 1", fr.FactorAnalysis(covariance, rank=3, q=1), model


def tensor(size: int, random: np.random.Generator) -> Case:
    whole = np.einsum("ir,jr,kr->ijk", *random.standard_normal((3, size, 2)))
    seen = random.random(whole.shape) < 0.4
    flat, largest, constraints = cp.Variable(whole.size), cp.Variable(), []
    for mode in range(3):
        order = np.moveaxis(np.arange(whole.size).reshape(whole.shape), mode, 0).ravel()
        matrix = cp.reshape(flat[order], (size, size * size), order="C")
        projection, square = (cp.Variable((side, side), symmetric=True) for side in matrix.shape)
        constraints += [cp.bmat([[projection, matrix], [matrix.T, square]]) >> 0, cp.trace(square) <= largest]
        constraints += [projection << np.eye(size), cp.trace(projection) <= 2]
    cost = cp.sum_squares(flat[np.flatnonzero(seen)] - whole[seen]) / 2 + largest / 20
    problem = fr.TensorCompletion(np.where(seen, whole, np.nan), rank=2, gamma=10.0)
    return f"{size} × {size} × {size} tensor of rank 2", problem, cp.Problem(cp.Minimize(cost), constraints)


def _peer(model: cp.Problem, bound: float, solver: str, limit: float) -> Peer:
    """Tighten the solver's tolerance until its value is accurate; only the last solve counts."""
    seconds = 0.0
    for tolerance in (1e-3, 1e-4, 1e-5, 1e-6) if solver == "SCS" else (1e-4, 1e-7):
        options = {
            "SCS": {"eps": tolerance, "time_limit_secs": limit},
            "CLARABEL": {"tol_gap_rel": tolerance, "tol_feas": tolerance, "time_limit": limit},
        }[solver]
        try:
            with warnings.catch_warnings(action="ignore"):
                model.solve(solver, warm_start=False, **options)
        except cp.SolverError:
            break
        seconds = model.solver_stats.solve_time
        if model.value is not None and abs(model.value - bound) <= 1e-3 * bound:
            return Peer(seconds, True)
        if seconds >= limit:
            break
    return Peer(seconds, False)


def run(quick: bool, data: Path | None) -> Iterator[Row]:
    sizes = {sensors: (30, 60), factors: (12, 24), tensor: (5, 8)}
    for build, both in sizes.items():
        for size in both[: 1 if quick else 2]:
            name, problem, model = build(size, np.random.default_rng(0))
            ours = timed(partial(fr.relax, problem, rounding="none"))
            peers = {
                each: _peer(model, ours.result.bound, each, 3 if quick else 15)
                for each in ("SCS", "CLARABEL")
            }
            yield compared(name, ours, peers)
