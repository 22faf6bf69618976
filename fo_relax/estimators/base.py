"""What the estimators share: checking and scaling the data, solving, and reporting the bound."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

import fo_relax
from fo_relax.arrays import Array
from fo_relax.problems import checks
from fo_relax.problems.base import Problem
from fo_relax.result import Result, Status, relative_gap

# How scikit-learn is to check X, wherever a sparse X means zeros.
DATA: dict[str, Any] = {"accept_sparse": ("csr", "csc"), "dtype": np.float64}


class CertifiedEstimator(BaseEstimator):
    """An estimator whose fit comes with a bound on the best possible objective."""

    standardize: bool
    gamma: float | str | None
    exact = False
    gap = 1e-4
    time_limit: float | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @property
    def _labels(self) -> Any:
        return getattr(self, "feature_names_in_", None)

    def _checked(self, X: Any) -> Any:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **DATA)

    def _scaled(self, X: Any, centre: bool) -> tuple[Array, Array, Array]:
        """Return (X − mean)/scale as a dense array, the mean and the scale, which is 1 for a constant."""
        values = checks.array("X", X, 2, missing=True)
        known = np.where(np.isnan(values).all(axis=0), 0.0, values)
        constant = np.nanmax(known, axis=0) == np.nanmin(known, axis=0)
        mean = np.where(constant, np.nanmax(known, axis=0), np.nanmean(known, axis=0)) * centre
        scale = np.sqrt(np.nanmean((known - mean) ** 2, axis=0)) if self.standardize else np.ones(len(mean))
        scale[scale == 0] = 1.0
        return (values - mean) / scale, mean, scale

    def _gamma(self, automatic: float) -> Any:
        return automatic if isinstance(self.gamma, str) and self.gamma == "auto" else self.gamma

    def _solve(self, problems: Sequence[Problem]) -> list[Result]:
        """Solve independent problems, and keep the figures of their sum."""
        solver = fo_relax.solve if self.exact else fo_relax.relax
        options = {} if self.exact else {"rounding": "thorough"}
        results = [
            solver(problem, gap=self.gap, time_limit=self.time_limit, **options) for problem in problems
        ]
        for result in results:
            if result.status == Status.INTERRUPTED:
                raise KeyboardInterrupt  # Or a grid search would go on to its next fit.
            if result.x is None:
                raise RuntimeError(f"the solver found no solution ({result.status}); raise time_limit")
            if result.status != Status.OPTIMAL and (self.exact or result.status == Status.TIME_LIMIT):
                message = f"the solver stopped ({result.status}) with a gap of {result.gap:.2%}"
                warnings.warn(message, ConvergenceWarning, stacklevel=3)
        self.result_ = results[0] if len(results) == 1 else results
        self.objective_ = sum(result.objective for result in results)
        self.bound_ = sum(result.bound for result in results)
        self.gap_ = relative_gap(problems[0], self.objective_, self.bound_)
        return results


def mean_square(values: Array) -> float:
    """Return the size of the features that an automatic ridge follows."""
    return float(np.mean(values**2)) or 1.0
