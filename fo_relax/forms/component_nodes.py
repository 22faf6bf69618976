"""The component form as a tree sees it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fo_relax.arrays import Array
from fo_relax.forms.budget import FREE, Budget
from fo_relax.forms.circles import Choice, Circles, circles_of, from_leading
from fo_relax.forms.component import ComponentForm, ball, largest_sums

# The most free features whose submatrix is formed at a node.
DENSE = 512


class Region:
    """The supports that agree with some fixings. Its bounds are upper bounds on the objective."""

    def __init__(self, form: ComponentForm, fixed: Array) -> None:
        budget = form.budget
        self.form, self.on = form, np.flatnonzero(fixed == 1)
        self.groups = np.zeros(form.size, dtype=int) if budget.groups is None else budget.groups
        limits = np.array([budget.limit]) if budget.groups is None else budget.group_limits
        self.room = limits - np.bincount(self.groups[self.on], minlength=len(limits))
        self.fixed = np.where((fixed == FREE) & (self.room[self.groups] <= 0), 0, fixed)
        self.free = np.flatnonzero(self.fixed == FREE)

    @property
    def settled(self) -> bool:
        """Whether one eigenproblem gives the best value."""
        wanted = np.bincount(self.groups[self.free], minlength=len(self.room))
        return not len(self.free) or (not self.form.nonnegative and bool((wanted <= self.room).all()))

    def exact(self) -> float:
        """Return the value of a settled region.

        With non-negative loadings, z is taken as the very support of an optimum with the fewest non-zeros.
        That optimum is the leading eigenvector there, so a support where this has both signs is empty.
        """
        form, support = self.form, np.flatnonzero(self.fixed)
        if len(support) < form.rank:
            return -math.inf
        values, vectors = np.linalg.eigh(form.matrix.principal(support))
        if form.nonnegative and min(vectors[:, -1].max(), -vectors[:, -1].min()) > 1e-9:
            return -math.inf
        return float(form.best(values[::-1])[0])

    @cached_property
    def _split(self) -> tuple[Array, Array, Array]:
        """The eigenvalues on the features that are on, their eigenvectors' ties to the rest, and the rest."""
        block, count = self.form.matrix.principal(np.r_[self.on, self.free]), len(self.on)
        if self.form.nonnegative:
            block = np.maximum(block, 0.0)
        values, vectors = np.linalg.eigh(block[:count, :count])
        return values, vectors.T @ block[:count, count:], block[count:, count:]

    def _complement(self, level: float, low: Array) -> tuple[Array, Array]:
        """Return the diagonal, and the rest, of the Schur complement that removes some eigenvectors."""
        values, ties, rest = self._split
        scaled = ties[low] / np.sqrt(level - values[low])[:, None]
        matrix = rest + scaled.T @ scaled
        diagonal = np.diag(matrix).copy()
        np.fill_diagonal(matrix, 0.0)
        return diagonal, self.form.magnitude(matrix)

    def circles(self, level: float) -> tuple[Circles, float]:
        """Return circles and a level: no leading eigenvalue passes both that level and the circles.

        With F the features that are on and T the others of a support, an eigenvalue above λ > λmax(Σ_FF)
        is at most the leading one of Σ_TT + Σ_TF (λ − Σ_FF)⁻¹ Σ_FT. This keeps the signs within F.
        """
        if len(self.free) > DENSE:
            return circles_of(self.form, self.fixed), level
        values, free = self._split[0], self.free
        level = max(level, values.max(initial=-math.inf) + 1e-13 * self.form.scale)
        centres, magnitudes = self._complement(level, np.arange(len(values)))
        choices = []
        for group, room in enumerate(self.room):
            own = self.groups[free] == group
            choices.append(
                Choice(free[own], room - own, free[own], magnitudes if own.all() else magnitudes[:, own])
            )
        return Circles(free, centres, choices, free[:0], magnitudes[:0]), level

    def limits(self, level: float, weights: Array) -> tuple[float, Array]:
        """Return a bound on the leading eigenvalue, and for each feature one that holds if it is on."""
        circles, level = self.circles(level)
        reach = circles.reach(weights)
        bound, hot = max(float(reach.max()), level), reach > level + 1e-11 * abs(level)
        if_on, rows = np.full(self.form.size, bound), circles.rows[hot]
        if not 0 < len(rows) * len(self.free) <= 2**23:
            return bound, if_on
        floor = reach[~hot].max(initial=level)
        for choice in circles.choices:
            # A feature that is on displaces the last that each row would have chosen.
            members = choice.members
            own = choice._replace(
                counts=choice.counts[hot],
                indices=choice.indices if choice.rest is None else choice.indices[hot],
                magnitudes=choice.magnitudes[hot],
                rest=None if choice.rest is None else choice.rest[hot],
            )
            last = own.radii(weights) - own.radii(weights, fewer=1)
            sizes = (
                own.magnitudes
                if own.rest is None
                else self.form.magnitude(self.form.matrix.rows(rows)[:, members])
            )
            loss = np.maximum(last[:, None] - sizes * weights[members], 0.0) / weights[rows, None]
            ends = reach[hot, None] - loss * (rows[:, None] != members)
            if_on[members] = np.maximum(ends.max(axis=0), floor)
        return bound, if_on

    def cut(self, level: float) -> tuple[float, Array]:
        """Return a cut for any rank and ridge, given a multiplier for the trace of X.

        Eigenvectors on F below the level go into a Schur complement. Those above it count with their
        gain, and the ball of each free row takes twice its ties to them.
        """
        form, terms = self.form, np.zeros(self.form.size)
        if len(self.free) > DENSE:
            return math.inf, terms
        values, ties, _ = self._split
        low = values < level - 1e-9 * form.scale
        diagonal, magnitudes = self._complement(level, low)
        squares = largest_sums(magnitudes**2, np.full(len(diagonal), self.room.sum() - 1))
        terms[self.free] = ball(diagonal - level, squares + 4 * np.sum(ties[~low] ** 2, axis=0))
        heights = np.maximum(values - level, 0.0)
        shares = np.minimum(heights / form.ridge, 1.0) if form.ridge else 1.0
        gains = np.sum(heights * shares - form.ridge * (heights > 0) * shares**2 / 2)
        return float(form.rank * level + gains + 1e-15 * form.width * abs(level)), terms


@dataclass(frozen=True)
class ComponentBranching:
    """A node's dual point is a level, followed by the weights of the circles or else by zeros.

    With weights, the terms hold one at a time: each is what one more feature costs, and they do not add up.
    """

    form: ComponentForm
    constant: float
    terms: Array
    columns: Array
    ceiling: float = math.inf

    @property
    def budget(self) -> Budget:
        return self.form.budget.take(self.columns)

    def root(self) -> tuple[float, Array]:
        return -self.constant, -self.terms

    def take(self, columns: Array) -> "ComponentBranching":
        return replace(self, columns=self.columns[columns])

    def region(self, fixed: Array) -> Region:
        whole = np.zeros(self.form.size, dtype=np.int8)
        whole[self.columns] = fixed
        return Region(self.form, whole)

    def cut(self, region: Region, dual: Array) -> tuple[float, Array]:
        """Return the upper cut of one node."""
        form, level = self.form, float(dual[0])
        if region.settled:
            return region.exact(), np.zeros(len(self.columns))
        if not (dual[1:] >= 1e-100).all() or dual[1:].max() > 1e100:
            constant, terms = region.cut(level)
            return constant, terms[self.columns]
        weights = np.ones(form.size)
        weights[self.columns] = dual[1:]
        bound, if_on = region.limits(level, weights)
        return from_leading(form, bound), form.rank * (if_on[self.columns] - bound)

    def cuts(self, duals: Array, fixed: Array) -> tuple[Array, Array]:
        found = [self.cut(self.region(row), dual) for dual, row in zip(duals, fixed, strict=True)]
        return -np.array([constant for constant, _ in found]), -np.array([terms for _, terms in found])
