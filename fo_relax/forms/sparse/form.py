"""The sparse form: a loss of a linear map, with an indicator on every variable."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fo_relax.arrays import Array, Arrays
from fo_relax.forms.budget import Budget
from fo_relax.forms.losses import Distance, Loss, feasible_multipliers
from fo_relax.forms.sparse.penalty import Penalty

NO_ROWS = Distance(np.zeros(0), np.zeros(0), np.zeros(0))


class Dual(NamedTuple):
    """A dual point. Leading axes are a batch."""

    residual: Array  # For the quadratic: F x − target at the optimum.
    multipliers: Array  # For the rows: a subgradient of their loss at the optimum.


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseForm:
    """min constant + ‖F x − target‖²/2 + linear · x + L(A x + free · b) + penalty(x, z), z within budget.

    F is `factor`, A is `rows` and L is `loss`. The intercept b is there only with a `free` column,
    to which the columns of A are orthogonal. Any dual point (r, y) gives the cut

        objective ≥ constant − ‖r‖²/2 − r · target − L*(y) + Σ zᵢ · termᵢ(w),   w = −(F'r + A'y + linear).
    """

    kind: ClassVar[str] = "sparse"

    factor: Array
    target: Array
    linear: Array
    rows: Array
    loss: Loss = NO_ROWS
    free: Array | None = None
    penalty: Penalty
    budget: Budget
    constant: float = 0.0
    scale: float
    ceiling: float = math.inf  # No feasible point costs more, so a bound above it proves infeasibility.
    basis: Arrays = field(default_factory=dict)  # What a certificate must carry besides the dual point.

    @property
    def size(self) -> int:
        return len(self.linear)

    @cached_property
    def constrained(self) -> bool:
        """Whether the rows are constraints rather than a loss."""
        return bool(np.isinf(self.loss.weight).any())

    def cut(self, dual: Dual, pull: Array | None = None) -> tuple[Any, Array]:
        """Return the constant of a dual point's cut, and the coefficient of each indicator.

        A caller that has the pull of a feasible dual point may pass it.
        """
        r, y = dual.residual, feasible_multipliers(self.loss, dual.multipliers, self.free)
        square, cross = np.sum(r * r, axis=-1) / 2, r @ self.target
        constant = self.constant - square - cross
        size = abs(self.constant) + square + np.abs(cross)
        if y.shape[-1]:
            conjugate = self.loss.conjugate(y)
            constant, size = constant - conjugate, size + np.abs(conjugate) + np.abs(y).sum(axis=-1)
        # Large multipliers cancel; this keeps their rounding error from ever counting as a bound.
        return constant - 4e-15 * size, self.penalty.terms(self.pull(Dual(r, y)) if pull is None else pull)

    def pull(self, dual: Dual) -> Array:
        """Return w = −(F'r + A'y + linear)."""
        pull = -self.linear - dual.residual @ self.factor
        return pull - dual.multipliers @ self.rows if len(self.rows) else pull

    def bound(self, constant: float, terms: Array) -> float:
        """Return the least value of a cut within the budget."""
        value = float(constant + self.budget.minimise(terms).value)
        return math.inf if value > self.ceiling else -math.inf if math.isnan(value) else value

    def certificate(self, dual: Dual) -> Arrays:
        return dual._asdict() | self.basis

    def image(self, x: Array, intercept: float) -> Array:
        """Return A x + free · b."""
        return self.rows @ x if self.free is None else self.rows @ x + self.free * intercept

    def value(self, x: Array, z: Array, intercept: float, multipliers: Array) -> float:
        """Return the relaxation's objective, with broken constraints priced by their multipliers."""
        residual = self.factor @ x - self.target
        rows = self.loss.value(self.image(x, intercept), multipliers) if len(self.rows) else 0.0
        smooth = self.constant + residual @ residual / 2 + self.linear @ x
        return float(smooth + rows + self.penalty.perspective(x, z))

    def take(self, columns: Array) -> "SparseForm":
        """Return the form in which every other variable is zero."""
        return replace(
            self,
            factor=self.factor[:, columns],
            rows=self.rows[:, columns],
            linear=self.linear[columns],
            penalty=self.penalty.take(columns),
            budget=self.budget.take(columns),
        )

    def units(self) -> Array:
        """Return for each variable the change that costs about `scale`; iterations work in these units."""
        curvature = np.einsum("ij,ij->j", self.factor, self.factor) + self.penalty.ridge
        if not self.constrained:
            curvature = curvature + np.einsum("ij,ij->j", self.rows, self.rows) / 4
        reach = np.maximum(np.abs(self.penalty.lower), np.abs(self.penalty.upper))
        reach = np.where(reach > 0, reach, 1.0)
        with np.errstate(divide="ignore"):
            return np.minimum(np.sqrt(self.scale / curvature), 10 * reach)

    def normalised(self, units: Array) -> "SparseForm":
        """Return the same form in the variables x / units, with its objective divided by `scale`."""
        root, old = math.sqrt(self.scale), self.penalty
        return replace(
            self,
            factor=self.factor * (units / root),
            target=self.target / root,
            linear=self.linear * units / self.scale,
            rows=self.rows * units,
            loss=self.loss.rescaled(1 / self.scale),
            penalty=Penalty(
                old.ridge * units**2 / self.scale,
                old.lower / units,
                old.upper / units,
                old.price / self.scale,
            ),
            constant=self.constant / self.scale,
            scale=1.0,
            ceiling=self.ceiling / self.scale,
        )
