"""Goemans and Williamson's rounding of the spin form, followed by tabu search, in batches on the device."""

from collections.abc import Iterator

import numpy as np

from fo_relax.arrays import Array
from fo_relax.forms.spin import SpinForm
from fo_relax.kernels.flips import start_walks, tabu_search
from fo_relax.methods.burer_monteiro import lay_out
from fo_relax.result import relative_gap
from fo_relax.runtime.run import Run

_WALKS = 16
# Spins looked at in one call, so that the time limit is noticed between calls.
_WORK = 2e7


def candidates(run: Run) -> Iterator[Array]:
    """Yield the best point of the batch after each stretch of the search."""
    form: SpinForm = run.problem.form
    backend, layout, random = run.backend, lay_out(form), np.random.default_rng(run.settings.seed)
    factor = run.relaxed.get("factor", np.ones((form.size, 1)))
    matrix, rows, size = backend.put((layout.matrix, layout.pad(factor), form.size))
    batches, stretches = (4, 8) if run.settings.rounding == "thorough" else (1, 3)
    moves = int(np.clip(_WORK / (_WALKS * layout.size), 16, 2 * form.size))
    draws = 256 if form.size <= 50_000 else _WALKS
    for _ in range(batches):
        normals = backend.put(random.standard_normal((factor.shape[1], draws)))
        walks = backend.call(start_walks, matrix, rows, normals, walks=_WALKS)
        for first in range(0, (stretches + 1) * moves, moves):
            best, values = backend.get((walks.best, walks.best_value))
            spins = best[values.argmin(), : form.size]
            _close_by_rounding(run, form.value(spins))
            yield form.point(spins)
            if first < stretches * moves:
                walks = backend.call(tabu_search, matrix, walks, size, *backend.put((first, first + moves)))


def _close_by_rounding(run: Run, value: float) -> None:
    """Round the bound if that proves a value optimal. Otherwise it stays the relaxation's own."""
    problem = run.problem
    plain = problem.sign * run.relaxation_bound
    rounded = problem.form.rounded(plain)
    if rounded > plain and relative_gap(problem, value, rounded) <= max(run.settings.gap, 1e-12):
        run.certify(run.certificate | {"rounded": np.array(True)}, problem.sign * rounded)
