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

    def __post_init__(self) -> None:
        self.loadings = checks.array("loadings", self.loadings, 2)
        self.specific_variance = checks.per_item("specific_variance", self.specific_variance, self.shape[0])
        if (negative := np.flatnonzero(self.specific_variance < 0)).size:
            raise InputError(f"specific_variance is negative for asset {checks.names(negative)}")

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.loadings), len(self.loadings)

    def diagonal(self) -> Array:
        return np.einsum("ij,ij->i", self.loadings, self.loadings) + self.specific_variance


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
