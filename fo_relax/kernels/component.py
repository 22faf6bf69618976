"""Projections for the relaxation of sparse PCA, and a restarted Halpern splitting that combines them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Matrix = Float[Array, "n n"]
Scalar = Float[Array, ""]


class Data(NamedTuple):
    """max ⟨Σ, X⟩ − ridge ‖X‖²/2 over a Fantope, an l1 ball, and row sets whose sizes z share budgets."""

    matrix: Any
    members: Any  # One row of zeros and ones for each budget. Padding is in none.
    limits: Any
    mass: Any
    rank: Any
    ridge: Any
    floor: Any  # The least entry of X: zero, or minus infinity.


class State(NamedTuple):
    """`point` stacks, for each of the two copies of X, the copy plus its scaled multiplier."""

    point: Any
    anchor: Any
    penalty: Any
    threshold: Any
    age: Any  # Steps since the last restart.
    patience: Any  # The age at which a restart is due in any case.
    first_residual: Any
    residual: Any
    primal: Any
    copies: Any
    duals: Any
    z: Any
    anchor_copies: Any
    anchor_duals: Any


def project_fantope(matrix: Matrix, rank: Scalar) -> Matrix:
    """Project onto 0 ⪯ X ⪯ I with tr X = rank."""
    values, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
    # The trace is piecewise linear in the level, so it is enough to look between two of its kinks.
    kinks = jnp.concatenate([values, values - 1])
    traces = jnp.clip(values - kinks[:, None], 0, 1).sum(axis=1)
    low = jnp.argmax(jnp.where(traces >= rank - 1e-6, kinks, -jnp.inf))
    sloped = jnp.sum((values > kinks[low]) & (values - 1 <= kinks[low]), dtype=matrix.dtype)
    level = kinks[low] + (traces[low] - rank) / jnp.maximum(sloped, 1)
    return (vectors * jnp.clip(values - level, 0, 1)) @ vectors.T


def project_trace(matrix: Matrix, rank: Scalar, live: Float[Array, " n"]) -> Matrix:
    """Project onto tr X = rank, with the padding at zero."""
    matrix = matrix * live * live[:, None]
    return matrix + jnp.diag(live * (rank - jnp.trace(matrix)) / live.sum())


def project_l1(matrix: Matrix, mass: Scalar, floor: Scalar, guess: Scalar) -> tuple[Matrix, Scalar]:
    """Project onto ‖X‖₁ ≤ mass and X ≥ floor. Return the threshold too, which Newton's method finds."""
    matrix = jnp.maximum(matrix, floor)
    sizes = jnp.abs(matrix)

    def newton(carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        threshold, _, count = carry
        above = sizes > threshold
        excess = jnp.sum(jnp.where(above, sizes, 0)) - mass
        return jnp.maximum(excess / jnp.maximum(above.sum(dtype=sizes.dtype), 1), 0), threshold, count + 1

    def moving(carry: tuple[Any, Any, Any]) -> Bool[Array, ""]:
        return (carry[0] != carry[1]) & (carry[2] < 20)

    threshold = jax.lax.while_loop(moving, newton, (guess, guess - 1, 0))[0]
    return matrix - jnp.clip(matrix, -threshold, threshold), threshold


def _sizes(price: Any, sizes_at: Any, data: Data) -> Float[Array, " n"]:
    """Return sizes_at(t) for the price t in (0, price] of each budget at which that budget is just met."""
    live = data.members.sum(axis=0)

    def halve(_: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        logarithm, step = carry
        used = (data.members * sizes_at((jnp.exp(logarithm)[:, None] * data.members).sum(0) + 1 - live)).sum(
            1
        )
        return logarithm + jnp.where(used > data.limits, step, -step), step / 2

    start = jnp.full_like(data.limits, jnp.log(price + 1e-12) - 10)
    logarithm, _ = jax.lax.fori_loop(0, 22, halve, (start, jnp.full_like(start, 5)))
    return live * sizes_at(jnp.exp(logarithm) @ data.members + 1 - live)


def project_balls(matrix: Matrix, data: Data) -> tuple[Matrix, Float[Array, " n"]]:
    """Project onto the X with ‖Xᵢ − zᵢeᵢ/2‖ ≤ zᵢ/2 for some z in [0, 1] within the budgets; return z too.

    At the price t, a row with diagonal entry d and off-diagonal norm r takes z = (t + r²/(ts²))(s − 2),
    clipped, where s > 0 solves s²(s − 1 − d/t) = r²/t².
    """
    diagonal = jnp.diag(matrix)
    squares = jnp.sum((matrix - jnp.diag(diagonal)) ** 2, axis=1) + 1e-24

    def sizes_at(price: Any) -> Any:
        # In y = ts the cubic is y²(y − shift) = t r², and Newton's method descends to its root.
        shift, product = price + diagonal, price * squares + 1e-30
        root = jnp.sqrt(product / (jnp.abs(shift) + 1e-12))
        cube = jnp.exp(jnp.log(product) / 3)
        y = jnp.where(
            shift > 0, shift + jnp.minimum(cube, product / (shift**2 + 1e-24)), jnp.minimum(cube, root)
        )
        for _ in range(3):
            y = (y * (2 * y - shift) + product / y) / (3 * y - 2 * shift)
        return jnp.clip((1 + squares / y**2) * (y - 2 * price), 0, 1)

    z = _sizes(jnp.sqrt(jnp.max(squares + diagonal**2)), sizes_at, data)
    shrink = jnp.minimum(1, z / 2 / jnp.sqrt(squares + (diagonal - z / 2) ** 2))
    return matrix * shrink[:, None] + jnp.diag((1 - shrink) * z / 2), z


def project_boxes(matrix: Matrix, data: Data) -> tuple[Matrix, Float[Array, " n"]]:
    """Project onto the X with |Xᵢᵢ| ≤ zᵢ and |Xᵢⱼ| ≤ zᵢ/2 for some z in [0, 1] within the budgets."""
    half = (1 + jnp.eye(len(matrix), dtype=matrix.dtype)) / 2
    # At the price t, z solves Σⱼ Mⱼ max(|Xⱼ| − Mⱼz, 0) = t: the largest root over the sorted prefixes.
    order = jnp.argsort(-jnp.abs(matrix) / half, axis=1)
    pulls = jnp.cumsum(jnp.take_along_axis(jnp.abs(matrix) * half, order, axis=1), axis=1)
    slopes = jnp.cumsum(jnp.take_along_axis(half**2, order, axis=1), axis=1)
    z = _sizes(pulls.max(), lambda t: jnp.clip(((pulls - t[:, None]) / slopes).max(axis=1), 0, 1), data)
    return jnp.clip(matrix, -half * z[:, None], half * z[:, None]), z


def iterate(data: Data, state: State, *, semidefinite: bool, strong: bool) -> State:
    """Take one Peaceman–Rachford step, pulled towards the anchor of the last restart.

    A restart comes when the fixed-point residual has fallen enough, or too much time has passed. It
    moves the penalty towards the ratio of how far the multipliers and the variables have travelled.
    """
    mass = data.mass if strong else jnp.full_like(data.mass, 1e30)
    first, threshold = project_l1(state.point[0], mass, data.floor, state.threshold)
    second, z = (project_balls if strong else project_boxes)(state.point[1], data)
    copies = jnp.stack([first, second])
    duals, reflected = state.penalty * (state.point - copies), 2 * copies - state.point
    centre = (data.matrix + state.penalty * reflected.sum(axis=0)) / (2 * state.penalty + data.ridge)
    centre = (centre + centre.T) / 2
    live = data.members.sum(axis=0)
    primal = project_fantope(centre, data.rank) if semidefinite else project_trace(centre, data.rank, live)

    residual = jnp.linalg.norm(primal - copies)
    first_residual = jnp.where(state.age == 0, residual, state.first_residual)
    fallen = residual / (first_residual + 1e-30)
    due = (fallen < 0.2) | ((fallen < 0.8) & (residual > state.residual)) | (state.age >= state.patience)
    restart = due & (state.age >= 4)
    wanted = jnp.linalg.norm(duals - state.anchor_duals) / (
        jnp.linalg.norm(copies - state.anchor_copies) + 1e-30
    )
    adjusted = jnp.clip(state.penalty * jnp.sqrt(jnp.clip(wanted / state.penalty, 0.1, 10)), 1e-4, 1e4)
    penalty = jnp.where(restart, adjusted, state.penalty)
    fresh = primal + duals / penalty
    pulled = state.anchor + (state.age + 1) / (state.age + 2) * (2 * primal - reflected - state.anchor)
    return State(
        point=jnp.where(restart, fresh, pulled),
        anchor=jnp.where(restart, fresh, state.anchor),
        penalty=penalty,
        threshold=threshold,
        age=jnp.where(restart, 0, state.age + 1),
        patience=state.patience + 0.2,
        first_residual=first_residual,
        residual=residual,
        primal=primal,
        copies=copies,
        duals=duals,
        z=z,
        anchor_copies=jnp.where(restart, copies, state.anchor_copies),
        anchor_duals=jnp.where(restart, duals, state.anchor_duals),
    )
