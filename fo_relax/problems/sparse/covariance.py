"""Covariance matrices: dense, or as a factor model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import eigvalsh, lapack

from fo_relax.arrays import Array
from fo_relax.errors import InputError
from fo_relax.forms.diagonal import deviations
from fo_relax.problems import checks


@dataclass(eq=False)
class FactorModel:
    """The covariance loadings · loadings' + Diag(specific_variance), with one row of loadings an asset."""

    loadings: Any
    specific_variance: Any = 0.0
    labels: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        loadings = checks.array("loadings", self.loadings, 2)
        self.labels = checks.labels(self.loadings, 0, self.labels)
        specific = checks.aligned("specific_variance", self.specific_variance, self.labels)
        self.loadings = loadings
        self.specific_variance = checks.per_item("specific_variance", specific, len(loadings))
        self.labels = self.labels or checks.labels(specific, 0)
        if (negative := np.flatnonzero(self.specific_variance < 0)).size:
            raise InputError(f"specific_variance is negative for asset {checks.names(negative, self.labels)}")

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.loadings), len(self.loadings)

    def diagonal(self) -> Array:
        return np.einsum("ij,ij->i", self.loadings, self.loadings) + self.specific_variance

    def toarray(self) -> Array:
        """Return the covariance as a dense matrix."""
        checks.memory("the dense covariance", 16 * len(self.loadings) ** 2)
        return self.loadings @ self.loadings.T + np.diag(self.specific_variance)


def in_order(covariance: Any, labels: tuple[str, ...] | None) -> tuple[Any, tuple[str, ...] | None]:
    """Return a checked covariance and its labels, in the order of `labels` if there are any."""
    if isinstance(covariance, FactorModel):
        own = covariance.labels
        if (order := checks.positions("covariance", own, labels)) is not None:
            covariance = FactorModel(covariance.loadings[order], covariance.specific_variance[order], labels)
    else:
        own = checks.labels(covariance, 1)
        covariance = semidefinite("covariance", checks.aligned("the covariance's index", covariance, own))
        if (order := checks.positions("covariance", own, labels)) is not None:
            covariance = checks.array("covariance", covariance[np.ix_(order, order)], 2)
    return covariance, own if order is None and checks.is_counting(labels) and own else labels


def semidefinite(name: str, value: Any) -> Array:
    """Return a symmetric matrix that is positive semidefinite, but for what six-digit rounding explains."""
    matrix = checks.symmetric(name, value)
    sizes = deviations(matrix)
    shifted = matrix / np.outer(sizes, sizes) + 2e-6 * np.sqrt(len(matrix)) * np.eye(len(matrix))
    if lapack.dpotrf(shifted, overwrite_a=True)[1]:
        spectrum = eigvalsh(matrix)
        raise InputError(
            f"{name} is not positive semidefinite: its eigenvalues run from {spectrum[0]:.3g} to "
            f"{spectrum[-1]:.3g}; estimate it from complete rows, or shrink it towards its diagonal"
        )
    return matrix


def variance(covariance: Array | FactorModel, x: Array) -> float:
    """Return x'Σx, touching only the non-zeros of x."""
    held = np.flatnonzero(x)
    if isinstance(covariance, FactorModel):
        exposure = x[held] @ covariance.loadings[held]
        return float(exposure @ exposure + covariance.specific_variance[held] @ x[held] ** 2)
    return float(x[held] @ covariance[np.ix_(held, held)] @ x[held])
