"""Good supports for the component form: greedy rounding, the truncated power method, and swaps."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fo_relax.arrays import Array
from fo_relax.forms.budget import Budget
from fo_relax.forms.circles import circles_of
from fo_relax.forms.component import ComponentForm
from fo_relax.runtime.run import Run

# The most matrix entries in one batch of eigenproblems.
_BATCH = 2**21


def largest(budget: Budget, scores: Array) -> Array:
    """Return the support of the largest scores that fills the budget, sorted. Leading axes are a batch."""
    if budget.groups is None:
        return np.sort(np.argpartition(-scores, budget.limit - 1, axis=-1)[..., : budget.limit], axis=-1)
    members = [np.flatnonzero(budget.groups == group) for group in range(len(budget.group_limits))]
    parts = zip(members, budget.group_limits, strict=True)
    return np.concatenate([some[largest(Budget(limit), scores[..., some])] for some, limit in parts], axis=-1)


def values_of(form: ComponentForm, supports: Array) -> Array:
    """Return the objective on each support; for non-negative loadings, that of a good point."""
    blocks = form.matrix.principal(supports)
    if not form.nonnegative:
        return form.best(np.linalg.eigvalsh(blocks)[:, ::-1])[0]
    vectors = _climb(blocks, form.scale)
    return np.einsum("bi,bij,bj->b", vectors, blocks, vectors)


def _climb(blocks: Array, scale: float) -> Array:
    """Return non-negative unit vectors, by the projected power method from both halves of an eigenvector."""
    values, vectors = np.linalg.eigh(blocks)
    shifted = blocks + (1e-9 * scale - values[:, :1, None]) * np.eye(blocks.shape[-1])
    both = np.stack([vectors[..., -1], -vectors[..., -1]], axis=-1)
    for _ in range(20):
        both = np.maximum(both, 0.0) + 1e-100
        both /= np.linalg.norm(both, axis=1, keepdims=True)
        latest, both = both, shifted @ both
    return latest[np.arange(len(blocks)), :, np.sum(latest * both, axis=1).argmax(axis=-1)]


def factor_on(form: ComponentForm, support: Array) -> Array:
    """Return the factor of a feasible X on a support."""
    factor = form.factor(support)
    if not form.nonnegative or factor.min() >= 0:
        return factor
    climbed = np.zeros((form.size, 1))
    climbed[support, 0] = _climb(form.matrix.principal(support[None]), form.scale)[0]
    climbed[climbed < 1e-50] = 0.0
    exact = form.factor(np.flatnonzero(climbed))
    return exact if exact.min() >= 0 else climbed


class Climber:
    """Local search over the supports that avoid some features."""

    def __init__(self, run: Run, form: ComponentForm, barred: Array | None = None) -> None:
        self.run, self.form = run, form
        # A constant feature adds nothing, so it is taken only when no other is left.
        self.handicap = np.where((form.matrix.diagonal <= 0) & (form.budget.groups is None), 1e100, 0.0)
        if barred is not None:
            self.handicap[barred] = 1e200
        self.batch = max(1, _BATCH // (form.width * max(form.width, min(form.matrix.side, 256))))

    def choose(self, scores: Array) -> Array:
        return largest(self.form.budget, scores - self.handicap)

    def seeds(self, count: int) -> Array:
        """Return the supports of features with their closest neighbours, the largest circles first."""
        form = self.form
        reach = circles_of(form).reach(np.ones(form.size))
        rows = np.argsort(self.handicap - reach, kind="stable")[: min(count, self.batch)]
        scores = form.magnitude(form.matrix.rows(rows))
        if form.budget.groups is not None:
            scores += np.abs(form.matrix.times(form.matrix.rows(rows))) / form.scale
        scores[np.arange(len(rows)), rows] = np.inf
        return self.choose(scores)

    def _pull(self, supports: Array, vectors: Array) -> Array:
        """Return ΣU, for a batch of factors that are given on their supports."""
        full = np.zeros((len(supports), vectors.shape[-1], self.form.size))
        np.put_along_axis(full, supports[:, None, :], np.swapaxes(vectors, 1, 2), axis=-1)
        return self.form.matrix.times(full.reshape(-1, self.form.size)).reshape(full.shape)

    def power(self, supports: Array, steps: int = 12) -> Array:
        """Run the truncated power method from many supports at once; return all that it met, best first."""
        form, seen = self.form, {}
        for _ in range(steps):
            fresh = {row.tobytes(): row for row in supports if row.tobytes() not in seen}
            if not fresh or (seen and self.run.stop):
                break
            supports = np.array(list(fresh.values()))
            blocks = form.matrix.principal(supports)
            if form.nonnegative:
                vectors = _climb(blocks, form.scale)[..., None]
                values = np.sum(vectors * (blocks @ vectors), axis=(1, 2))
            else:
                eigenvalues, vectors = np.linalg.eigh(blocks)
                values, vectors = form.best(eigenvalues[:, ::-1])[0], vectors[..., -form.rank :]
            seen |= dict(zip(fresh, zip(values, supports, strict=True), strict=True))
            supports = self.choose(np.linalg.norm(form.magnitude(self._pull(supports, vectors)), axis=1))
        return np.array([row for _, row in sorted(seen.values(), key=lambda pair: -pair[0])])

    def swaps(self, support: Array, breadth: int) -> Array:
        """Exchange one of the weakest features for one of the most promising, while that helps."""
        form, value = self.form, values_of(self.form, support[None])[0]
        while not self.run.stop:
            factor = factor_on(form, support)
            promise = np.linalg.norm(form.magnitude(form.matrix.times(factor.T)), axis=0)
            promise = promise + form.matrix.diagonal / form.width - self.handicap
            promise[support] = -np.inf
            entering = np.argsort(-promise, kind="stable")[: 2 * breadth]
            leaving = np.argsort(np.linalg.norm(factor[support], axis=1), kind="stable")[:breadth]
            new, old = (grid.ravel() for grid in np.meshgrid(entering[promise[entering] > -1e150], leaving))
            if (groups := form.budget.groups) is not None:
                alike = groups[new] == groups[support[old]]
                new, old = new[alike], old[alike]
            if not len(new := new[: self.batch]):
                break
            trials = np.tile(support, (len(new), 1))
            trials[np.arange(len(new)), old[: len(new)]] = new
            values = values_of(form, trials)
            if values.max() <= value + 1e-12 * form.scale:
                break
            support, value = np.sort(trials[values.argmax()]), values.max()
        return support

    def search(self, effort: int, scores: Array | None = None) -> Iterator[Array]:
        """Yield supports, the cheapest to find first. `scores` is a relaxed z; effort 0 does without swaps."""
        form = self.form
        if form.width == form.size and not form.nonnegative:
            yield self.choose(np.zeros(form.size))
            return
        starts = self.seeds(16 * 4**effort)
        if scores is not None:
            yield (greedy := self.choose(scores))
            noise = np.random.default_rng(self.run.settings.seed).random((len(starts) // 4, form.size))
            starts = np.vstack([greedy, starts, self.choose((scores + 0.01) * noise)])
        ranked = self.power(starts)
        yield ranked[0]
        covered: list[Array] = []
        for support in ranked:
            if len(covered) == 2 * effort**2:
                break
            if all(len(np.setdiff1d(support, other)) > form.width // 4 for other in covered):
                covered.append(support)
                yield self.swaps(support, 6 * effort)


def _best_vector(run: Run, form: ComponentForm, barred: Array, spare: int, effort: int) -> Array:
    """Return a good single component that avoids some features and leaves `spare` others unused."""
    single = replace(
        form, rank=1, disjoint=False, budget=Budget(min(form.width, form.size - len(barred) - spare))
    )
    single.__dict__["neighbours"] = form.neighbours
    found = (factor_on(single, support) for support in Climber(run, single, barred).search(effort))
    return max(found, key=single.value)[:, 0]


def _exchange(run: Run, form: ComponentForm, factor: Array) -> Array:
    """Move a feature between two disjoint components, or swap two of theirs, while that helps."""
    single = replace(form, rank=1, disjoint=False)
    supports = [np.flatnonzero(column) for column in factor.T]

    def worth(support: Array) -> float:
        return values_of(single, support[None])[0] if 0 < len(support) <= form.width else -np.inf

    def improve(first: int, second: int) -> bool:
        one, other = supports[first], supports[second]
        keen = [np.abs(form.matrix.times(single.factor(support)[:, 0])) for support in (one, other)]
        giving = one[np.argsort((keen[0] - keen[1])[one])[:4]]
        taking = other[np.argsort((keen[1] - keen[0])[other])[:4]]
        before = worth(one) + worth(other) + 1e-12 * form.scale
        for moved in ([given, *taken] for given in giving for taken in ((), *taking[:, None])):
            pair = np.setxor1d(one, moved), np.setxor1d(other, moved)
            if worth(pair[0]) + worth(pair[1]) > before:
                supports[first], supports[second] = pair
                return True
        return False

    pairs = [(first, second) for first in range(form.rank) for second in range(form.rank) if first != second]
    while any(not run.stop and improve(*pair) for pair in pairs):
        pass
    return np.hstack([factor_on(single, support) for support in supports])


def _disjoint(run: Run, form: ComponentForm, effort: int) -> Iterator[Array]:
    """Find the components in turn; then exchange features, and find each again given the others."""
    factor = np.zeros((form.size, form.rank))
    for sweep in range(1 + effort):
        for index in range(form.rank):
            others = np.flatnonzero(np.delete(factor, index, axis=1).any(axis=1))
            vector = _best_vector(run, form, others, 0 if sweep else form.rank - 1 - index, effort)
            if not sweep or form.value(vector[:, None]) > form.value(factor[:, [index]]):
                factor[:, index] = vector
        factor = _exchange(run, form, factor) if effort else factor
        yield factor[:, np.argsort([-form.value(column[:, None]) for column in factor.T], kind="stable")]


def points(run: Run, effort: int, scores: Array | None = None) -> Iterator[Any]:
    """Yield feasible points in the family's own terms."""
    problem: Any = run.problem
    form = problem.form
    if form.disjoint:
        return map(problem.point, _disjoint(run, form, effort))
    return (problem.point(factor_on(form, support)) for support in Climber(run, form).search(effort, scores))


def candidates(run: Run) -> Iterator[Any]:
    """Round the relaxation's z, and search from many starts."""
    return points(run, 2 if run.settings.rounding == "thorough" else 1, run.relaxed.get("z"))
