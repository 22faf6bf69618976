"""Over-relaxed ADMM for the spectral form, with Anderson acceleration and an adaptive penalty."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import linalg, sparse

from fo_relax.arrays import Array, Arrays
from fo_relax.forms.extent import transposition
from fo_relax.forms.losses import Distance
from fo_relax.forms.spectral import Dual, SpectralForm
from fo_relax.kernels.anderson import Memory, empty_memory, extrapolate
from fo_relax.kernels.spectral import Spectral
from fo_relax.kernels.spectral_admm import Iterate, RowBlock, Splitting, reflect
from fo_relax.methods.driver import Method, Review
from fo_relax.methods.spectral.reviewing import review_of
from fo_relax.problems import checks
from fo_relax.runtime.run import Run

_OVER_RELAXATION = 1.6
_DEPTH = 8
_MOST_INVERTED = 3000


@jax.tree_util.register_static
@dataclass(frozen=True)
class Structure:
    """The form's structure, as a compile-time constant within the data."""

    name: str


class Data(NamedTuple):
    splitting: Splitting
    structure: Structure


class State(NamedTuple):
    point: Any
    iterate: Iterate
    memory: Memory


def _step(data: Data, state: State) -> State:
    residual, iterate = reflect(data.splitting, state.point, state.iterate, data.structure.name)
    point, memory = extrapolate(state.memory, state.point, _OVER_RELAXATION * residual)
    return State(point, iterate, memory)


def entrywise_cost(form: SpectralForm) -> tuple[Array, Array]:
    """Return flat arrays, or single zeros, with linear + entries = Σ curvature · X²/2 + slope · X + const."""
    curvature, slope = np.zeros((1, 1)), np.zeros((1, 1)) if form.linear is None else form.linear
    if (entries := form.entries) is not None:
        curvature = entries.spread(entries.weight).toarray()
        slope = slope - entries.spread(entries.weight * entries.target).toarray()
    if form.symmetric:
        curvature, slope = (curvature + curvature.T) / 2, (slope + slope.T) / 2
    return curvature.ravel(), slope.ravel()


def _first_penalty(form: SpectralForm) -> float:
    """Return the geometric mean of the loss's curvature and the spectrum's, or else a force over a length."""
    ridge = getattr(form.envelope.penalty, "ridge", 0.0)
    if form.entries is None:
        return ridge or form.scale / form.unit**2
    curvature = float(form.entries.weight.sum()) / math.prod(form.shape)
    return math.sqrt(curvature * max(ridge, 1e-2 * curvature))


class SpectralAdmm(Method):
    """The penalty follows the ratio of how far the multipliers and the variables have moved."""

    step = staticmethod(_step)

    def __init__(self, run: Run, start: Arrays) -> None:
        super().__init__(run, start)
        form = self.form = self.problem.form
        size, count, width = math.prod(form.shape), len(form.origin.multipliers), min(form.shape)
        checks.memory(f"ADMM on a {form.shape[0]} × {form.shape[1]} matrix", 8 * size * (4 * _DEPTH + 30))
        self.curvature, self.linear = entrywise_cost(form)
        self.row_scales, self.matrix = self._scaled_rows()
        length = size + count + (size if count and form.box is not None else 0)
        resumed = start.get("point", np.zeros(0)).shape == (length,)
        self.first = _first_penalty(form)
        self.penalty = float(start["penalty"]) if resumed else self.first
        self.point = start["point"] if resumed else np.zeros(length)
        spectral = Spectral(*(np.zeros((*side, width)) for side in (form.shape[:1], (), form.shape[1:], ())))
        self.latest: Any = Iterate(spectral, np.zeros(size), *form.origin[1:], np.zeros(count))
        self.dual, self.reviews, self.next_retune = form.origin, 0, 1
        self.mark: tuple[Array, Array] | None = None
        self._load()

    def _scaled_rows(self) -> tuple[Array, Any]:
        """Lengthen rows in proportion to how hard they should be held."""
        rows = self.form.rows
        if rows is None:
            return np.zeros(0), None
        matrix = rows.matrix
        if self.form.symmetric:
            matrix = (matrix + matrix[:, transposition(self.form.shape[0])]) / 2
        scales = np.where(rows.hard & (rows.loss.lower == rows.loss.upper), 30.0, 1.0) / rows.norms
        return scales, sparse.csr_array(matrix * scales[:, None])

    def _row_block(self) -> RowBlock | None:
        rows, matrix, scales = self.form.rows, self.matrix, self.row_scales
        if rows is None:
            return None
        dense = matrix.toarray() if 8 * matrix.nnz > math.prod(matrix.shape) else None
        inverse = None
        if len(rows) <= _MOST_INVERTED:
            give = 1 / (1 + (self.form.box is not None) + self.curvature / self.penalty)
            gram = ((matrix * give) @ matrix.T).toarray() if dense is None else (dense * give) @ dense.T
            inverse = linalg.inv(gram + np.eye(len(rows)), assume_a="pos", check_finite=False)
        triples = (*matrix.tocoo().coords, matrix.data) if dense is None else None
        loss = Distance(rows.loss.lower * scales, rows.loss.upper * scales, rows.loss.weight / scales)
        return RowBlock(dense, triples, loss, rows.softness * scales**2, inverse)

    def _load(self) -> None:
        form = self.form
        splitting = Splitting(
            form.envelope, self.penalty, self.curvature, self.linear, form.box, self._row_block()
        )
        state = State(self.point, self.latest, empty_memory(_DEPTH, len(self.point)))
        self.data, self.state = self.backend.put((Data(splitting, Structure(form.structure)), state))

    def review(self) -> Review:
        form, earlier = self.form, self.dual
        self.latest, plain, residual, steps = self.backend.get((self.state.iterate, *self.state.memory[3:]))
        if steps or residual.any():
            self.point = plain - residual  # Where `latest` was evaluated.
        entries, residual = form.entries, form.origin.residual
        if entries is not None:
            fitted = self.latest.anchor.reshape(form.shape)[entries.row, entries.column]
            residual = entries.weight * (fitted - entries.target)
        self.dual = Dual(residual, self.latest.multipliers * self.row_scales, self.latest.box_multipliers)
        review = review_of(self.run, self.latest.spectral, self.dual)
        # On an infeasible problem the multipliers drift along a ray that proves it.
        ray = Dual(*(new - old for new, old in zip(self.dual, earlier, strict=True)))
        if (form.rows is not None or form.box is not None) and form.refutes(ray):
            return Review(form.certificate(ray) | {"ray": np.ones(())}, math.inf, {})
        return review

    def _split(self) -> tuple[Array, Array]:
        """Return the copies, and their multipliers."""
        now, boxed = self.latest, self.form.rows is not None
        pull = self.penalty * (self.point[: len(now.anchor)] - now.spectral.matrix().ravel())
        forces = np.concatenate([pull, now.multipliers, now.box_multipliers if boxed else []])
        return self.point - forces / self.penalty, forces

    def adapt(self) -> None:
        self.reviews += 1
        self.steps_per_chunk = min(10 + 2 * self.reviews, 200)
        if self.reviews < self.next_retune:
            return
        # Ever rarer changes leave the iteration, and its memory, time to converge.
        self.next_retune = self.reviews + 1 + self.reviews // 5
        copies, forces = self._split()
        earlier, self.mark = self.mark or (0 * copies, 0 * forces), (copies, forces)
        size = len(self.latest.anchor)
        moved, pushed = (
            np.linalg.norm((new - old)[:size]) for new, old in zip(self.mark, earlier, strict=True)
        )
        if not 0 < moved + pushed < math.inf:
            return
        factor = math.sqrt(np.clip(pushed / (self.penalty * moved + 1e-300), 1e-2, 1e2))
        if not 0.6 < factor < 1.6:
            self.penalty = float(np.clip(self.penalty * factor, 1e-6 * self.first, 1e6 * self.first))
            self.point = copies + forces / self.penalty
            self._load()

    def snapshot(self) -> Arrays:
        return {"point": self.point, "penalty": np.array(self.penalty)}
