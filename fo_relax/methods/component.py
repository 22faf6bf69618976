"""The relaxations of the component form, on a working set of features that grows as needed."""

import math
from functools import partial
from typing import ClassVar

import numpy as np

from fo_relax.arrays import Array, Arrays
from fo_relax.forms.circles import circles_of, from_leading, spectral_bound
from fo_relax.forms.component import ComponentForm, Dual
from fo_relax.kernels.component import STRIDE, Data, Hints, Iterate, State, iterate
from fo_relax.methods.driver import Method, Review
from fo_relax.rounding.component import ensure_incumbent, points
from fo_relax.runtime.backend import bucket
from fo_relax.runtime.run import Run

_SIZES = (16, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048)


class Direct(Method):
    """Bounds that need no iteration on the device: scaled circles, Brauer's ovals, and the spectrum."""

    def __init__(self, run: Run, start: Arrays) -> None:
        super().__init__(run, start)
        self.form: ComponentForm = run.problem.form
        self.direct, self.direct_bound = self.closed_form()

    def closed_form(self) -> tuple[Arrays, float]:
        """Return the best of the bounds, with its certificate."""
        form, found = self.form, []
        crowded = 4 * form.union.limit >= form.size
        if crowded or (form.matrix.side <= 2000 and (form.rank > 1 or form.width > 50)):
            found.append(({"spectrum": np.zeros(0)}, spectral_bound(form)))
        if form.width < form.size or form.nonnegative:
            circles, deviations = (
                circles_of(form),
                np.sqrt(np.maximum(form.matrix.diagonal / form.scale, 0.0)),
            )
            # Starting from the deviations, the first bound is already as good as the trace.
            weights, bound = circles.balance(deviations + (1e-15 if deviations.any() else 1.0), 30)
            found.append(({"weights": weights}, from_leading(form, bound)))
            found.append(({"brauer": np.zeros(0)}, from_leading(form, circles.brauer())))
        return min(found, key=lambda pair: pair[1])

    def review(self) -> Review:
        return Review(self.direct, self.direct_bound, {}, self.direct_bound)

    def snapshot(self) -> Arrays:
        return {}


class Gershgorin(Direct):
    """Gershgorin's bound alone."""

    def closed_form(self) -> tuple[Arrays, float]:
        certificate = {"weights": np.ones(self.form.size)}
        return certificate, self.problem.bound(certificate)


class Brauer(Direct):
    """Brauer's bound alone."""

    def closed_form(self) -> tuple[Arrays, float]:
        certificate = {"brauer": np.zeros(0)}
        return certificate, self.problem.bound(certificate)


class Semidefinite(Direct):
    """max ⟨Σ, X⟩ over 0 ⪯ X ⪯ I, tr X = rank, ‖X‖₁ ≤ mass, ‖Xᵢ‖² ≤ Xᵢᵢzᵢ and z within the budget.

    Features join the working set once their terms cost the bound more than the iteration's own error.
    """

    step = staticmethod(partial(iterate, semidefinite=True, strong=True))
    semidefinite: ClassVar[bool] = True
    largest: ClassVar[int] = 512
    iterations_per_step = STRIDE
    patience = 15

    def __init__(self, run: Run, start: Arrays) -> None:
        super().__init__(run, start)
        form = self.form
        if run.settings.rounding != "none":
            ensure_incumbent(run)
        self.unit = max(abs(self.direct_bound) / form.rank, form.scale, form.ridge)
        self.best: tuple[Arrays, float] = {}, math.inf
        self.tracked = bucket(4 * form.rank, least=16)
        self.saved = start if self._fits(start) else self._first()
        self._load()
        # The first review needs no step, and often finds that none is needed at all.
        self.steps_per_chunk = 0

    def _fits(self, start: Arrays) -> bool:
        columns = start.get("columns", ())
        return len(columns) >= self.form.rank and np.max(columns) < self.form.size

    def _size(self, wanted: float) -> int:
        return next((size for size in _SIZES if size >= min(wanted, self.largest)), self.largest)

    def _first(self) -> Arrays:
        """Start from the incumbent and the features that it pulls hardest."""
        form, problem = self.form, self.problem
        found = self.run.x if self.run.x is not None else next(points(self.run, 0))
        factor = problem.factor(found)  # type: ignore[attr-defined]
        scores = np.linalg.norm(form.magnitude(form.matrix.times(factor.T)), axis=0)
        scores[factor.any(axis=1)] += scores.max() + form.scale
        columns = np.argsort(-scores, kind="stable")[: max(self._size(1.5 * form.union.limit), form.rank)]
        outer = factor[columns] @ factor[columns].T
        return {"columns": columns, "primal": outer, "duals": np.zeros((2, *outer.shape)), "penalty": np.array(1.0)}

    def _load(self) -> None:
        form, saved = self.form, self.saved
        self.columns = columns = saved["columns"].astype(np.intp)
        count, size = len(columns), max(self._size(len(columns)), len(columns))
        self.block = form.matrix.principal(columns)
        # Padding is a feature that no X wants.
        matrix = np.diag(np.full(size, -10.0))
        matrix[:count, :count] = self.block / self.unit
        union = form.union
        limits = 1.0 * np.atleast_1d(union.limit if union.groups is None else union.group_limits)
        members = np.zeros((len(limits), size))
        members[0 if union.groups is None else union.groups[columns], np.arange(count)] = 1.0
        floor = 0.0 if form.nonnegative else -math.inf
        data = Data(matrix, members, limits, form.mass, float(form.rank), form.ridge / self.unit, floor)
        primal, duals = (_padded(saved[name], size) for name in ("primal", "duals"))
        penalty = float(saved["penalty"])
        hints = Hints(self._basis(primal + (matrix - duals.sum(axis=0)) / (2 * penalty)), 0.0, 0 * limits - 3)
        now = Iterate(primal + duals / penalty, primal, 0 * duals + primal, np.diag(primal), hints)
        state = State(now, duals, penalty, 0.0, 8.0, primal, duals, 0.0, 0.0)
        self.data, self.state = self.backend.put((data, state))
        self.reviews = 0

    def _basis(self, centre: Array) -> Array:
        """Return the leading eigenvectors to track, or none where a full eigendecomposition is as quick."""
        if not self.semidefinite or 3 * self.tracked > len(centre):
            return centre[:, :0]
        return np.linalg.eigh(centre + centre.T)[1][:, -self.tracked :]

    def dual(self, entries: Array, rows: Array) -> Dual:
        """Return the dual point of the iteration's multipliers."""
        return Dual(self.columns, entries, rows)

    def review(self) -> Review:
        form, columns, now = self.form, self.columns, self.state
        inside = slice(len(columns))
        primal, copies, duals, z, penalty = self.backend.get(
            (now.now.primal, now.now.copies, now.duals, now.now.z, now.penalty)
        )
        primal, copies, duals = (part[..., inside, inside] for part in (primal, copies, duals))
        self.saved = {"columns": columns, "primal": primal, "duals": duals, "penalty": penalty}
        dual = self.dual(*(self.unit * np.nan_to_num(duals)))
        constant, self.terms = form.cut(dual)
        self.full = form.bound(constant, self.terms)
        self.own = constant - float(form.union.take(columns).minimise(-self.terms[columns]).value)
        if self.full < self.best[1]:
            self.best = dual._asdict(), self.full

        # X misses its copies by a little, which the multipliers put a price on.
        misses = np.linalg.norm(duals, axis=-1) * np.linalg.norm(primal - copies, axis=-1)
        excess = form.magnitude(duals[0]).max() * max(np.abs(primal).sum() - form.mass, 0.0)
        fine = (misses[0].sum() if form.nonnegative else excess) + misses[1].sum()
        fine += penalty * np.sum((primal - copies) ** 2)
        self.value = np.sum(primal * (self.block - form.ridge * primal / 2)) - self.unit * fine
        if self.run.objective is not None:
            self.value = max(self.value, self.run.objective)
        relaxed = np.zeros(form.size)
        relaxed[columns] = z[inside] + 1e-6 * np.diag(primal)
        bound = min(self.best[1], self.direct_bound)
        return Review(self.best[0] | self.direct, min(self.value, bound), {"z": relaxed}, bound)

    def snapshot(self) -> Arrays:
        return self.saved

    def adapt(self) -> None:
        if self.steps_per_chunk == 0:
            self.steps_per_chunk = 4
            return
        self.reviews += 1
        self.steps_per_chunk = min(4 + self.reviews, 40)
        error = max(self.own - self.value, 0.3 * self.run.settings.tol * abs(self.own))
        if self.full - self.own > error * (1 if self.reviews < 20 else 0.1):
            self._grow()
        elif self._saturated():
            self.tracked *= 2
            self._load()

    def _saturated(self) -> bool:
        """Whether X has come to use all the eigenvectors that are tracked."""
        basis, primal = self.backend.get((self.state.now.hints.basis[:, :1], self.state.now.primal))
        return bool(np.sum(basis * (primal @ basis)) > 1e-6)

    def _grow(self) -> None:
        """Add the features with the largest terms. A full set trades its idlest features for them."""
        terms, columns = self.terms.copy(), self.columns
        limit = min(int(self.form.union.limit), len(columns))
        price = np.sort(terms[columns])[-limit]
        terms[columns] = -math.inf
        wanted = min(np.count_nonzero(terms > price), len(columns))
        size = min(max(self._size(len(columns) + wanted), len(columns)), self.form.size)
        kept = np.arange(len(columns))
        if size == len(columns):
            if self.reviews < 10:
                return
            activity = np.diag(self.saved["primal"]) + self.terms[columns] / self.unit
            kept = np.argsort(-activity, kind="stable")[: max(size - min(wanted, size // 8), self.form.rank)]
        added = np.argsort(-terms, kind="stable")[: size - len(kept)]
        primal, duals = (_padded(self.saved[name][..., kept[:, None], kept], size) for name in ("primal", "duals"))
        columns, new = np.r_[columns[kept], added], slice(len(kept), None)
        # The new multipliers are those that the cut gave these features while they were outside.
        block, level = self.form.matrix.principal(columns) / self.unit, self.form.magnitude(duals[0]).max()
        clipped = np.clip(block, -math.inf if self.form.nonnegative else -level, level)
        duals[0][new], duals[0][:, new] = clipped[new], clipped[:, new]
        self.saved = self.saved | {"columns": columns, "primal": primal, "duals": duals}
        self.steps_per_chunk = 4
        self._load()


class SecondOrder(Semidefinite):
    """The same relaxation without 0 ⪯ X ⪯ I, so that a step needs no eigendecomposition."""

    step = staticmethod(partial(iterate, semidefinite=False, strong=True))
    semidefinite = False
    largest = 2048


class Plain(Semidefinite):
    """The semidefinite relaxation with only |Xᵢᵢ| ≤ zᵢ and |Xᵢⱼ| ≤ zᵢ/2 to link X and z."""

    step = staticmethod(partial(iterate, semidefinite=True, strong=False))


def _padded(matrices: Array, size: int) -> Array:
    result = np.zeros((*matrices.shape[:-2], size, size))
    result[..., : matrices.shape[-1], : matrices.shape[-1]] = matrices
    return result
