"""The sparse instances that several suites share."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import lfilter

import fo_relax as fr


def afresh(function: Any, problem: Any, **options: Any) -> Any:
    """Relax or solve as if for the first time, without the form that an earlier call built."""
    problem.__dict__.pop("form", None)
    return function(problem, **options)


def reference_cases(data: Path, group: str) -> list[dict[str, Any]]:
    return json.loads((data / "reference.json").read_text())[group]["cases"]


def return_floor_portfolios(data: Path, **options: Any) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """Yield the fifteen OR-Library portfolios with a return floor, with their reference values."""
    for case in reference_cases(data, "portfolio_min_return"):
        base = fr.read(data / case["file"], k=case["k"], return_weight=0, min_return=case["min_return"])
        problem = base.replace(gamma=100 / np.sqrt(len(base.mean)), **options)
        yield f"{Path(case['file']).stem}, k = {case['k']}", problem, case


def standardised(data: Path, name: str, **options: Any) -> Any:
    return fr.read(data / "regression" / name, "regression", standardize=True, **options)


def correlated_design(rows: int, columns: int, k: int, gamma: float, correlation: float = 0.5) -> Any:
    """Features i and j correlate as correlation^|i − j|; k of them have weight 1; signal to noise is 5."""
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((columns, rows))
    noise[1:] *= np.sqrt(1 - correlation**2)
    design = lfilter([1.0], [1.0, -correlation], noise, axis=0).T
    signal = design[:, np.linspace(0, columns - 1, k).astype(int)].sum(axis=1)
    response = signal + rng.standard_normal(rows) * signal.std() / np.sqrt(5)
    return fr.SparseRegression(design, response, k=k, gamma=gamma)


def factor_portfolio(assets: int, rank: int, k: int) -> Any:
    """Weekly returns with a market factor and a decaying spectrum; the floor is the 80th percentile."""
    rng = np.random.default_rng(0)
    loadings = rng.standard_normal((assets, rank)) * 0.02 / np.sqrt(np.arange(1, rank + 1))
    loadings[:, 0] = 0.03 * (1 + 0.3 * rng.standard_normal(assets))
    mean = 0.002 + 0.003 * rng.standard_normal(assets)
    covariance = fr.FactorModel(loadings, rng.uniform(0.01, 0.04, assets) ** 2)
    floor = float(np.quantile(mean, 0.8))
    return fr.SparsePortfolio(
        mean, covariance, k=k, gamma=100 / np.sqrt(assets), return_weight=0, min_return=floor
    )
