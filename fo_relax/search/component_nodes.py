"""Bounding the component form's nodes.

A bound is a few sorts of a small matrix whose shape changes from node to node, so it stays on the host.
"""

import math
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from fo_relax.arrays import Array
from fo_relax.forms.circles import from_leading
from fo_relax.forms.component_nodes import DENSE, ComponentBranching, Region
from fo_relax.rounding.component import Climber, factor_on, largest, values_of
from fo_relax.runtime.run import Run
from fo_relax.search.tree import Finished


class ComponentRelaxer:
    """Each node is branched on the feature with the largest circle, or the largest term."""

    slots = 16

    def __init__(self, run: Run, branching: Any, columns: Array) -> None:
        self.run, self.columns = run, columns
        self.branching: ComponentBranching = branching
        self.form = self.branching.form
        self.waiting: dict[int, Array] = {}

    def admit(self, slot: int, fixed: Array, warm: Array | None) -> None:
        self.waiting[slot] = fixed

    def advance(self, cutoff: float) -> Finished:
        slots, found = [], []
        while self.waiting and not (slots and self.run.stop):
            slot, fixed = self.waiting.popitem()
            slots.append(slot)
            found.append(self._relax(self.branching.region(fixed), -cutoff))
        duals, z = (np.array(part) for part in zip(*found, strict=True))
        return Finished(np.array(slots), duals, z, np.zeros((len(slots), 0)))

    def _relax(self, region: Region, target: float) -> tuple[Array, Array]:
        """Return a node's dual point, and scores for the free features with 1/2 at the one to branch on."""
        form, free = self.form, region.free
        dual, scores = np.zeros(1 + len(self.columns)), np.zeros(form.size)
        if region.settled:
            return dual, scores[self.columns]
        bound = math.inf
        if form.rank == 1 or len(free) > DENSE:
            level = (target - from_leading(form, 0.0)) / form.rank
            circles, level = region.circles(level - 1e-10 * abs(level))
            weights, reach = circles.shrink(np.ones(form.size), level)
            dual[0], dual[1:] = level, weights[self.columns]
            bound, scores[circles.rows] = (
                from_leading(form, max(reach.max(), level)),
                reach * weights[circles.rows],
            )
        if (form.rank > 1 or form.ridge) and bound > target and len(free) <= DENSE:
            level, value = self._best_level(region, target)
            if value <= target or form.rank > 1:
                dual[0], dual[1:], scores = level, 0.0, region.cut(level)[1]
        z = np.zeros(form.size)
        z[free] = (
            1e-6
            * (scores[free] - scores[free].min() + 1e-9 * form.scale)
            / (np.ptp(scores[free]) + form.scale)
        )
        z[free[np.argmax(scores[free])]] = 0.5
        return dual, z[self.columns]

    def _best_level(self, region: Region, target: float) -> tuple[float, float]:
        def bound(level: float) -> float:
            constant, terms = region.cut(level)
            return constant + np.sort(terms)[-region.room.sum() :].sum()

        form = self.form
        span = -form.ridge, abs(target) / form.rank + form.ridge + 1e-6 * form.scale
        found = minimize_scalar(bound, bounds=span, method="bounded", options={"maxiter": 8, "xatol": 0.0})
        return found.x, found.fun

    def retry(self, finished: Finished, fixed: Array, constants: Array, terms: Array, cutoff: float) -> Array:
        return np.zeros(len(fixed), dtype=bool)

    def round(self, z: Array, fixed: Array) -> None:
        form, region = self.form, self.branching.region(fixed)
        if region.settled:
            self.leaf(region.fixed[self.columns])
            return
        scores = np.full(form.size, -1.0)
        scores[self.columns] = np.where(fixed == 1, 1.0, z)
        support = largest(form.budget, scores)
        if self.run.objective is None or values_of(form, support[None])[0] > self.run.objective:
            self._offer(Climber(self.run, form).swaps(support, 6))

    def leaf(self, fixed: Array) -> Array:
        if np.count_nonzero(fixed) >= self.form.rank:
            self._offer(self.columns[fixed != 0])
        return np.zeros(1 + len(self.columns))

    def _offer(self, support: Array) -> None:
        self.run.offer(self.run.problem.point(factor_on(self.form, support)))  # type: ignore[attr-defined]
