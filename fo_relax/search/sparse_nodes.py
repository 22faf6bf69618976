"""Relaxing the sparse form's nodes in batches."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fo_relax.arrays import Array
from fo_relax.forms.budget import FREE
from fo_relax.forms.sparse import SparseForm
from fo_relax.forms.subproblem import Fit, feasibility_cut, fit
from fo_relax.kernels import admm, nodes
from fo_relax.methods.admm import FIRST_PENALTY, factorise, row_penalties
from fo_relax.methods.working_set import block_of, initial_prices, padded
from fo_relax.rounding.supports import greedy
from fo_relax.rounding.swaps import local_search
from fo_relax.runtime.backend import bucket
from fo_relax.runtime.run import Run
from fo_relax.search.tree import Finished


class SparseRelaxer:
    """The device works on a core of the columns. It grows when others keep nodes from being pruned."""

    def __init__(self, run: Run, branching: Any, columns: Array) -> None:
        self.run, self.columns = run, columns
        self.form: SparseForm = branching.form
        self.slots = 32 if run.backend.name == "cpu" else 1024
        self.room = 128 * self.slots  # Slots × columns: a wider core gets fewer slots.
        self.ages = np.full(self.slots, -1, dtype=np.int32)
        self.nodes = np.zeros((self.slots, self.form.size), dtype=np.int8)
        self.budget = branching.budget
        self.counts = np.tile([0, self.budget.limit], (self.slots, 1))
        self.tried: set[bytes] = set()
        x, z = (run.relaxed.get(name, np.zeros(run.problem.form.size))[columns] for name in ("x", "z"))
        self.ranking = np.lexsort((branching.root()[1], -z))
        self.wanted = np.zeros(self.form.size)
        self.core = np.zeros(0, dtype=int)
        self._widen(self.ranking[: bucket(1.5 * np.count_nonzero(z), 64)])

        def local(values: Array) -> Array:
            return np.pad(values, (0, self.part.size - len(self.core)))

        x, z = local(x[self.core] / self.units), local(z[self.core])
        pull = local(self.form.pull(branching.dual)[self.core] * self.units / self.form.scale)
        y, prices = branching.dual.multipliers / self.form.scale, initial_prices(self.form)
        start: Any = (x, z, x, y, np.float64(0), prices, pull, self.part.rows @ x)
        self.root = nodes.pack(admm.Variables(*start))
        self.iterates = np.tile(self.root, (len(self.ages), 1))
        self.growth = 0

    def _widen(self, extra: Array) -> None:
        self.core = np.r_[self.core, extra]
        part = replace(self.form, budget=self.budget).take(self.core)
        self.units = part.units()
        self.unit = part.normalised(self.units)
        self.part = padded(self.unit, bucket(len(self.core)))
        self.slots = min(self.slots, max(self.room // self.part.size, 4))
        self.block = block_of(self.part, len(self.core))
        tuning = self.run.state
        penalty = float(tuning.get("tuning_penalty", FIRST_PENALTY))
        weights = row_penalties(self.part, penalty, float(tuning.get("tuning_loss_penalty", FIRST_PENALTY)))
        self.data = self.run.backend.put((self.block, factorise(self.part, self.block, penalty, weights)))

    def admit(self, slot: int, fixed: Array, warm: Array | None) -> None:
        warm = self.root if warm is None else warm
        self.iterates[slot, : len(warm)], self.iterates[slot, len(warm) :] = warm, 0.0
        self.ages[slot], self.nodes[slot] = 0, fixed

    def restrict(self, slot: int, counts: tuple[int, int]) -> None:
        self.counts[slot] = counts

    def advance(self, cutoff: float) -> Finished:
        form, backend, live = self.form, self.run.backend, len(self.core)
        # Nodes in slots that a wider core has since taken away go first.
        batch = np.argsort(np.where(self.ages >= 0, -np.arange(len(self.ages)), 1))[: self.slots]
        fixed, counts = np.zeros((len(batch), self.part.size), dtype=np.int8), self.counts[batch]
        fixed[:, :live] = self.nodes[np.ix_(batch, self.core)]
        # Where the budget is used up, saying so spares the search for an infinite multiplier.
        full = np.isinf(self.part.budget.counting(counts).minimise(np.zeros(fixed.shape), fixed).if_on)
        fixed[full & (fixed == FREE)] = 0
        size = max(abs(self.run.bound), 1e-6 * form.scale)
        goals = np.array([cutoff + 1e-9 * size, 0.1 * max(self.run.settings.gap, 1e-9) * size]) / form.scale
        inputs = backend.put((self.iterates[batch], fixed, counts.astype(float), self.ages[batch], goals))
        before = self.ages.sum()
        outputs = backend.get(backend.call(nodes.relax_nodes, *self.data, *inputs))
        self.iterates[batch], self.ages[batch], done = outputs
        self.run.iterations += int(self.ages.sum() - before) * nodes.ITERATIONS_PER_STEP
        slots = batch[done]
        self.ages[slots] = -1
        warm = np.nan_to_num(self.iterates[slots], nan=0.0, posinf=0.0, neginf=0.0)
        found = nodes.unpack(self.block, warm)
        residuals = (found.anchor @ self.part.factor.T - self.part.target) * math.sqrt(form.scale)
        z = np.zeros((len(slots), form.size))
        z[:, self.core] = found.z[:, :live]
        return Finished(slots, np.c_[residuals, found.multipliers * form.scale], z, warm.astype(np.float32))

    def retry(self, finished: Finished, fixed: Array, constants: Array, terms: Array, cutoff: float) -> Array:
        again = np.zeros(len(fixed), dtype=bool)
        if len(self.core) == self.form.size:
            return again
        budget = self.budget.counting(self.counts[finished.slots])
        whole = budget.minimise(terms, fixed)
        inside = constants + budget.take(self.core).minimise(terms[:, self.core], fixed[:, self.core]).value
        bounds = constants + whole.value
        lost = np.minimum(inside, cutoff) - bounds
        hurt = (bounds < cutoff) & (lost > 0.5 * np.minimum(cutoff - bounds, np.abs(bounds)))
        self.wanted += np.sum(np.where(fixed[hurt] == FREE, whole.if_off[hurt], 0.0), axis=0)
        # The core grows once it has cost a few nodes half of their gap, or left one nothing to branch on.
        stuck = ~np.any((fixed == FREE) & (finished.z > 0), axis=1)
        self.growth = max(self.growth + np.count_nonzero(hurt) - 0.05 * len(fixed), 0)
        outside = np.delete(fixed, self.core, axis=1)
        if self.growth < 4 and not (stuck & hurt).any() and not (outside == 1).any():
            return again
        self.wanted[(fixed == 1).any(axis=0)] = np.inf
        outsiders = self.ranking[~np.isin(self.ranking, self.core)]
        outsiders = outsiders[np.argsort(-self.wanted[outsiders], kind="stable")]
        before = self.part.size
        self._widen(outsiders[: 2 * before - len(self.core)])
        self.iterates = np.pad(self.iterates, ((0, 0), (0, 4 * (self.part.size - before))))
        self.growth = 0
        return hurt

    def round(self, z: Array, fixed: Array) -> None:
        for support in greedy(self.unit, np.where(fixed == 1, 1.0, z)[self.core]):
            if (key := np.sort(support).tobytes()) in self.tried:
                continue
            if len(self.tried) > 100_000:
                self.tried.clear()
            self.tried.add(key)
            found = fit(self.unit, support)
            best = math.inf if self.run.objective is None else self.run.objective
            # Polishing costs many fits, so it is kept for points that are within the gap of the best.
            if found.value * self.form.scale < best + 0.3 * (best - self.run.bound):
                *_, found = found, *local_search(self.unit, found, 2)
                self._offer(
                    found._replace(columns=self.core[found.columns], x=found.x * self.units[found.columns])
                )

    def _offer(self, found: Fit) -> None:
        point = np.zeros(self.run.problem.form.size)
        point[self.columns[found.columns]] = found.x
        self.run.offer(point)

    def leaf(self, fixed: Array) -> Array:
        form = self.form
        found = fit(form, np.flatnonzero(fixed == 1))
        if math.isfinite(found.value):
            self._offer(found)
            return np.concatenate(found.dual)
        # Far enough along a Farkas ray, the bound passes the cost of every feasible point.
        ray = found.dual.multipliers / max(np.abs(found.dual.multipliers).max(initial=0.0), 1e-300)
        breach = max(feasibility_cut(form, ray)(fixed == 1), 1e-10)
        return np.r_[found.dual.residual, ray * 4 * (abs(form.ceiling) + form.scale) / breach]
