"""Checks for the linear constraints on a matrix that users give."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from fo_relax.arrays import Array
from fo_relax.errors import InputError
from fo_relax.forms.losses import Distance
from fo_relax.forms.low_rank.matrix_costs import Rows
from fo_relax.problems import checks


def linear_map(name: str, pair: Any, shape: tuple[int, int]) -> tuple[Any, Array] | None:
    """Return (A, b) with A as a sparse array that acts on X.ravel().

    A is given in that way, or as matrices of X's shape, each of which is multiplied with X entrywise.
    """
    if pair is None:
        return None
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"{name} must be a pair (matrices, values)")
    matrix, size = pair[0], math.prod(shape)
    if isinstance(matrix, tuple | list) and any(sparse.issparse(item) for item in matrix):
        if any(np.shape(item) != shape for item in matrix):
            raise InputError(f"each matrix of {name} must be {shape[0]} × {shape[1]}")
        matrix = sparse.vstack([sparse.coo_array(item).reshape(1, size) for item in matrix])
    elif not sparse.issparse(matrix):
        matrix = checks.array(name, matrix, None)
    if matrix.shape[-2:] == shape:
        matrix = matrix.reshape(-1, size)
    if matrix.ndim != 2 or matrix.shape[1] != size:
        raise InputError(
            f"{name} needs matrices of {shape[0]} × {shape[1]}, or one row of {size} numbers for each, "
            f"but has shape {matrix.shape}"
        )
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    if matrix.nnz:
        checks.array(name, matrix.data, 1)
    return matrix.astype(np.float64), checks.per_item(f"the values of {name}", pair[1], matrix.shape[0])


def constraint_rows(equalities: Any, inequalities: Any) -> list[Rows]:
    """Return the rows A x = b and A x ≤ b of two checked pairs, leaving out one that is None."""
    rows = [] if equalities is None else [Rows.of(equalities[0], equalities[1], equalities[1])]
    return rows if inequalities is None else [*rows, Rows.of(inequalities[0], -np.inf, inequalities[1])]


def entry_bound(name: str, value: Any, shape: tuple[int, int]) -> Array | None:
    """Return a bound on the entries: one number, or one for each."""
    if value is None:
        return None
    bound = checks.array(name, value, None, infinite=True)
    if bound.shape not in ((), shape):
        raise InputError(f"{name} must be one number or {shape[0]} × {shape[1]}, but has shape {bound.shape}")
    return bound


def entry_box(lower: Any, upper: Any, shape: tuple[int, int], symmetric: bool = False) -> Distance | None:
    """Return the bounds on X.ravel(), or None if there are none."""
    if lower is None and upper is None:
        return None
    low = np.broadcast_to(-np.inf if lower is None else lower, shape)
    high = np.broadcast_to(np.inf if upper is None else upper, shape)
    if symmetric:
        low, high = np.maximum(low, low.T), np.minimum(high, high.T)
    if len(crossed := np.argwhere((low > high) | (low == np.inf) | (high == -np.inf))):
        raise InputError(f"no value of entry {tuple(map(int, crossed[0]))} lies between lower and upper")
    return Distance(low.ravel().astype(float), high.ravel().astype(float), np.inf)
