"""Goemans and Williamson's rounding of the spin form, followed by local search, in batches on the device."""

from collections.abc import Iterator

import numpy as np

from fo_relax.arrays import Array
from fo_relax.forms.spin import SpinForm
from fo_relax.kernels.flips import start_walks, tabu_search
from fo_relax.methods.burer_monteiro import lay_out
from fo_relax.result import relative_gap
from fo_relax.runtime.backend import bucket
from fo_relax.runtime.run import Run

_WALKS = 16
# Spins looked at in one call, so that the time limit is noticed between calls.
_WORK = 2e7


class Rounder:
    """The couplings on the device, ready to round any factor."""

    def __init__(self, run: Run, random: np.random.Generator) -> None:
        self.form: SpinForm = run.problem.form
        self.backend, self.random, self.layout = run.backend, random, lay_out(self.form)
        self.matrix, self.size = self.backend.put((self.layout.matrix, self.form.size))

    def batch(self, factor: Array, stretches: int) -> Iterator[Array]:
        """Yield the best spins of one batch of hyperplanes, and again after each stretch of tabu search."""
        backend, size = self.backend, self.form.size
        moves = int(np.clip(_WORK / (_WALKS * self.layout.size), 16, 2 * size))
        rank, draws = bucket(factor.shape[1]), 256 if size <= 50_000 else _WALKS
        rows = self.layout.pad(np.pad(factor, ((0, 0), (0, rank - factor.shape[1]))))
        rows, normals = backend.put((rows, self.random.standard_normal((rank, draws))))
        walks = backend.call(start_walks, self.matrix, rows, normals, walks=_WALKS)
        for stretch in range(stretches + 1):
            if stretch:
                span = backend.put(((stretch - 1) * moves, stretch * moves))
                walks = backend.call(tabu_search, self.matrix, walks, self.size, *span)
            best, values = backend.get((walks.best, walks.best_value))
            yield best[values.argmin(), :size]


def candidates(run: Run) -> Iterator[Array]:
    """Yield points from the relaxation's factor, the cheapest first."""
    form: SpinForm = run.problem.form
    rounder = Rounder(run, np.random.default_rng(run.settings.seed))
    batches, stretches = (4, 8) if run.settings.rounding == "thorough" else (1, 3)
    for _ in range(batches):
        for spins in rounder.batch(run.relaxed.get("factor", np.ones((form.size, 1))), stretches):
            close_by_rounding(run, form.value(spins))
            yield form.point(spins)


def close_by_rounding(run: Run, value: float) -> None:
    """Round the bound if that proves a value optimal. Otherwise it stays the relaxation's own."""
    problem = run.problem
    plain = problem.sign * run.relaxation_bound
    rounded = problem.form.rounded(plain)
    if rounded > plain and relative_gap(problem, value, rounded) <= max(run.settings.gap, 1e-12):
        run.certify(run.certificate | {"rounded": np.array(True)}, problem.sign * rounded)
