"""Preconditioned L-BFGS in which every step, whether it is kept or not, is one evaluation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

_DEPTH = 6

# From a point to the value, the gradient, and a map that stands in for the inverse Hessian there.
Objective = Callable[[Array], tuple[Array, Array, Callable[[Array], Array]]]


class Descent(NamedTuple):
    """The last point that was kept, the step to try from it, and the recent moves and changes of gradient."""

    point: Float[Array, " n"]
    value: Float[Array, ""]
    gradient: Float[Array, " n"]
    step: Float[Array, " n"]
    promise: Float[Array, ""]  # About twice what remains to be gained.
    moves: Float[Array, "depth n"]
    changes: Float[Array, "depth n"]
    products: Float[Array, "depth depth"]
    count: Int[Array, ""]


def begin(point: Any) -> Descent:
    """Return host arrays from which the first step only evaluates the point."""
    zero, history = np.zeros(point.size), np.zeros((_DEPTH, point.size))
    parts: Any = point.ravel(), np.inf, zero, zero, np.inf, history, history, np.eye(_DEPTH), np.int32(0)
    return Descent(*parts)


def descend(objective: Objective, old: Descent) -> Descent:
    """Try the step. Keep it and plan the next if the value falls; otherwise shorten it."""
    value, gradient, precondition = objective(old.point + old.step)
    slope, end_slope = old.gradient @ old.step, gradient @ old.step
    # Near the minimum the values differ by less than their rounding, but the slopes still tell.
    level = value <= old.value + 200 * jnp.finfo(value.dtype).eps * jnp.abs(old.value)
    falls = (value <= old.value + 1e-4 * slope) | (level & (end_slope <= -0.8 * slope))

    def shorten() -> Descent:
        factor = jnp.nan_to_num(-slope / (2 * (value - old.value - slope)), nan=0.1)
        return old._replace(step=jnp.clip(factor, 0.1, 0.5) * old.step)

    def keep() -> Descent:
        change, bend = gradient - old.gradient, end_slope - slope
        # A pair with no curvature would make the model indefinite; the memory then starts afresh.
        curved = bend > 1e-6 * jnp.abs(slope)
        slot, count = old.count % _DEPTH, jnp.where(curved, old.count + 1, 0)
        moves, changes = old.moves.at[slot].set(old.step), old.changes.at[slot].set(change)
        products = old.products.at[:, slot].set(moves @ change)
        age = (slot - jnp.arange(_DEPTH)) % _DEPTH
        known = age < count
        # The two loops of L-BFGS are two solves with the products of older moves and newer changes.
        system = jnp.where(known[:, None] & known & (age[:, None] >= age), products, jnp.diag(~known))
        inverse = jnp.linalg.inv(system) * known
        first = inverse @ (moves @ gradient)
        size = jnp.where(curved, bend / (change @ precondition(change)), 1.0)
        middle = size * precondition(gradient - first @ changes)
        step = -middle - ((jnp.diag(system) * first - changes @ middle) @ inverse) @ moves
        step = jnp.where(gradient @ step < 0, step, -precondition(gradient))
        promise = -gradient @ step + jnp.abs(slope) / 4
        return Descent(old.point + old.step, value, gradient, step, promise, moves, changes, products, count)

    return jax.lax.cond(falls, keep, shorten)
