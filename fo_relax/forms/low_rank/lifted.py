"""A quadratically constrained problem in t, lifted to the rank-one matrix X = (1, t)(1, t)'."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from fo_relax.arrays import Array
from fo_relax.forms.low_rank.definite import AnchoredForm
from fo_relax.forms.low_rank.matrix_costs import Rows


@dataclass(frozen=True, eq=False, kw_only=True)
class LiftedForm(AnchoredForm):
    """The first row is X₀₀ = 1. The rows after the `essential` ones only tighten the relaxation."""

    kind: ClassVar[str] = "lifted"

    essential: int


def products(first: Any, second: Any) -> Any:
    """Return (a · z)(b · z) as rows on X.ravel(), for the matching rows a and b of two sparse arrays."""
    ones = np.ones((1, first.shape[1]))
    return sparse.csr_array(sparse.kron(first, ones, "csr").multiply(sparse.kron(ones, second, "csr")))


def redundant_rows(lower: Array, upper: Array, coupled: Array, equalities: Any) -> list[Rows]:
    """Multiply linear constraints on t together: bounds with bounds, and equalities with each tᵢ.

    `coupled` marks the pairs tᵢtⱼ that appear anywhere. `equalities` holds rows a with a · (1, t) = 0.
    """
    size, found = len(lower), []
    identity = sparse.eye_array(size + 1, format="csr")
    # Both are at most zero: lower − t, and then t − upper.
    sides, signs = np.r_[lower, -upper], np.repeat([-1.0, 1.0], size)
    finite, variable = np.isfinite(sides), np.tile(np.arange(size), 2)
    bounds = (
        identity[1 + variable] * signs[:, None] + identity[0 * variable] * np.where(finite, sides, 0)[:, None]
    )
    wanted = (coupled | np.eye(size, dtype=bool))[np.ix_(variable, variable)] & finite & finite[:, None]
    first, second = np.nonzero(np.triu(wanted, 1))
    if len(first):
        found.append(Rows.of(-products(bounds.tocsr()[first], bounds.tocsr()[second]), -np.inf, 0.0))
    if equalities.shape[0]:
        first, second = np.divmod(np.arange(equalities.shape[0] * size), size)
        found.append(Rows.of(products(equalities[first], identity[1 + second]), 0.0, 0.0))
    return found


def implied_bounds(matrix: Array, limits: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Fill in the infinite bounds on x that matrix · x ≤ limits implies, one row at a time."""
    for _ in range(5 if len(matrix) else 0):
        least = matrix * np.where(matrix > 0, lower, np.where(matrix < 0, upper, 0.0))
        endless = np.isinf(least)
        least = np.where(endless, 0.0, least)
        room = (limits + 1e-12 * np.abs(least).sum(axis=1) - least.sum(axis=1))[:, None] + least
        room = np.where(endless.sum(axis=1, keepdims=True) > endless, np.inf, room)
        ratio = room / np.where(matrix == 0, 1.0, matrix)
        lower = np.where(np.isinf(lower), np.where(matrix < 0, ratio, -np.inf).max(axis=0), lower)
        upper = np.where(np.isinf(upper), np.where(matrix > 0, ratio, np.inf).min(axis=0), upper)
    return lower, upper


def within_ellipsoid(
    square: Any, row: Array, limit: float, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Narrow the finite ranges that are far wider than a strictly convex x'Qx + q · x ≤ r allows."""
    if not (square.diagonal() > 0).all():
        return lower, upper
    values, vectors = np.linalg.eigh((square + square.T).toarray() / 2)
    if values[0] <= 1e-8 * values[-1]:
        return lower, upper
    inverse = (vectors / values) @ vectors.T
    centre, depth = -inverse @ row / 2, row @ inverse @ row / 4
    reach = 1.01 * np.sqrt(max(limit + depth * (1 + 1e-6), 0.0) * inverse.diagonal())
    loose = np.isfinite(upper - lower) & (upper - lower > 8 * reach) & (reach > 0)
    return (
        np.where(loose, np.clip(centre - reach, lower, upper), lower),
        np.where(loose, np.clip(centre + reach, lower, upper), upper),
    )
