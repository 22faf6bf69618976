"""Hyperplane rounding and local search for min s'Cs, on a batch of spin vectors at once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from fo_relax.kernels.couplings import Couplings, add_row, multiply

_SWEEPS = 24


class Walk(NamedTuple):
    """One tabu search; every field gains a leading axis in a batch."""

    spins: Float[Array, " n"]
    field: Float[Array, " n"]  # Cs. Flipping spin i changes the value by −4 sᵢ (Cs)ᵢ.
    free_at: Int[Array, " n"]  # The move from which each spin may flip again.
    value: Float[Array, ""]
    best: Float[Array, " n"]
    best_value: Float[Array, ""]


def _scramble(number: Any) -> Any:
    """Hash whole numbers. JAX's own generator would take longer to compile than the search to run."""
    number = number.astype(jnp.uint32) * jnp.uint32(0x9E3779B1)
    number = (number ^ (number >> 15)) * jnp.uint32(0x85EBCA6B)
    return ((number ^ (number >> 13)) >> 8).astype(jnp.int32)


def start_walks(
    matrix: Couplings, factor: Float[Array, "n r"], normals: Float[Array, "r draws"], *, walks: int
) -> Walk:
    """Cut the rows of V by random hyperplanes, keep the best cuts, and improve them by parallel flips."""
    drawn = jnp.where(factor @ normals < 0, -1, 1).astype(factor.dtype)
    field = multiply(matrix, drawn)
    kept = jax.lax.top_k(-jnp.sum(drawn * field, axis=0), walks)[1]
    places = jnp.arange(len(factor) * walks).reshape(-1, walks)

    def sweep(number: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        # Neighbours that flip together can undo each other's gain: so only some do, and only if it pays.
        spins, field = carry
        chosen = (spins * field > 0) & (_scramble(places + number * places.size) % 4 == 0)
        trial = jnp.where(chosen, -spins, spins)
        pulled = multiply(matrix, trial)
        better = jnp.sum(trial * pulled - spins * field, axis=0) < 0
        return jnp.where(better, trial, spins), jnp.where(better, pulled, field)

    spins, field = jax.lax.fori_loop(0, _SWEEPS, sweep, (drawn[:, kept], field[:, kept]))
    values = jnp.sum(spins * field, axis=0)
    return Walk(spins.T, field.T, jnp.zeros(spins.T.shape, jnp.int32), values, spins.T, values)


def tabu_search(
    matrix: Couplings, walks: Walk, size: Int[Array, ""], first: Int[Array, ""], last: Int[Array, ""]
) -> Walk:
    """Make moves `first` to `last`: flip the best of the first `size` spins that has not flipped lately.

    A flip that gives a new best is always allowed, so the best point ends as a local minimum.
    """
    count, padded = walks.spins.shape
    places = jnp.arange(padded)

    def move(walk: Walk, memory: Any, noise: Any, number: Any) -> Walk:
        changes = -4 * walk.spins * walk.field
        allowed = (walk.free_at <= number) | (walk.value + changes < walk.best_value - 1e-6)
        flip = jnp.argmin(jnp.where(allowed & (places < size), changes, jnp.inf))
        spin, flipped = walk.spins[flip], places == flip
        spins, value = jnp.where(flipped, -spin, walk.spins), walk.value - 4 * spin * walk.field[flip]
        tenure = jnp.minimum(2 + memory + noise % (10 + memory), size - 1)
        return Walk(
            spins,
            add_row(matrix, walk.field, flip, -2 * spin),
            jnp.where(flipped, (number + tenure).astype(jnp.int32), walk.free_at),
            value,
            jnp.where(value < walk.best_value, spins, walk.best),
            jnp.minimum(value, walk.best_value),
        )

    # Dense problems like a short memory and sparse ones a long one, so the walks differ in it.
    memories = size * (1 + jnp.arange(count) % 8) // 100

    def move_all(number: Any, walks: Walk) -> Walk:
        noise = _scramble(number * count + jnp.arange(count))
        return jax.vmap(move, (0, 0, 0, None))(walks, memories, noise, number)

    return jax.lax.fori_loop(first, last, move_all, walks)
