"""Sums over ragged segments, and the sparse product that is one of them.

A segment is cut into pieces of one width. Summing within pieces is dense work, so only one number for
each piece has to be scattered.
"""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float, Int


class Operator(NamedTuple):
    """A sparse matrix whose rows are cut into pieces. `rows` is None if each row is one piece."""

    values: Float[Array, "pieces width"]
    columns: Int[Array, "pieces width"]
    rows: Any


def sum_segments(entries: Float[Array, "pieces width"], owners: Any, count: int) -> Float[Array, " count"]:
    """Return the sum of each owner's pieces."""
    width = entries.shape[1]
    # XLA fuses a few additions with what comes before them, but not a reduction over a short axis.
    sums = (
        sum((entries[:, at] for at in range(1, width)), entries[:, 0]) if width <= 8 else entries.sum(axis=1)
    )
    if owners is None:
        return sums
    return jax.ops.segment_sum(sums, owners, count, indices_are_sorted=True, mode="promise_in_bounds")


def multiply(operator: Operator, vector: Float[Array, " columns"], count: int) -> Float[Array, " count"]:
    """Return the product of a matrix with `count` rows and a vector."""
    gathered = vector.at[operator.columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return sum_segments(operator.values * gathered, operator.rows, count)
