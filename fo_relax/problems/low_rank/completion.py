"""Filling in a matrix of low rank from some of its entries."""

import math
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self

import numpy as np

from fo_relax.errors import InputError
from fo_relax.forms.low_rank.matrix_costs import Entries
from fo_relax.forms.low_rank.spectral import SpectralForm
from fo_relax.problems import checks
from fo_relax.problems.base import Option
from fo_relax.problems.low_rank.base import SpectralProblem, check_regularisers, envelope_of, matrix_shape
from fo_relax.problems.low_rank.observations import observed_entries, pattern_faults
from fo_relax.problems.regularizers import HELP
from fo_relax.problems.table import Table


@dataclass(eq=False, repr=False)
class MatrixCompletion(SpectralProblem):
    """The matrix of low rank that is nearest to the observed entries.

        min  Σ observed (X − matrix)²/2 + ‖X‖²/(2 gamma) + penalty · rank X,   rank X ≤ rank,   σ₁(X) ≤ big_m

    `matrix` is dense with NaN where an entry is missing, a SciPy sparse array whose stored entries
    (zeros too) are the observed ones, or a tuple (rows, columns, values) counted from 0, with `shape`.
    With `big_m` and `penalty` alone, the relaxation is the nuclear norm at a weight of penalty/big_m.
    A `regularizer` adds a Power, Logarithm or Entropy cost on each singular value.
    """

    family: ClassVar[str] = "completion"
    reads_triples: ClassVar[bool] = True

    matrix: Any
    _: KW_ONLY
    rank: Annotated[int | None, Option("largest rank")] = None
    penalty: Annotated[float, Option("price of each unit of rank")] = 0.0
    gamma: Annotated[float | None, Option("adds the ridge |X|^2 / (2 gamma)")] = None
    big_m: Annotated[float | None, Option("largest singular value")] = None
    regularizer: Annotated[Any, Option(HELP, str)] = None
    semidefinite: Annotated[bool, Option("X is symmetric and positive semidefinite")] = False
    shape: Any = None
    labels: Any = None
    column_labels: Any = None

    def __post_init__(self) -> None:
        check_regularisers(self)
        given = self.matrix
        self.matrix = observed_entries(given, None if self.shape is None else matrix_shape(self.shape))
        self.shape = count, size = matrix_shape(self.matrix.shape)
        source = given if hasattr(given, "axes") else self.matrix
        self.labels = checks.labels(source, 0, self.labels)
        self.column_labels = checks.labels(source, 1, self.column_labels)
        self.semidefinite = bool(self.semidefinite)
        if self.semidefinite and count != size:
            raise InputError(f"a semidefinite matrix must be square, but this one is {count} × {size}")
        if self.regularizer and not self.regularizer.signed:
            if not self.semidefinite:
                raise InputError(
                    f"{self.regularizer} is convex on semidefinite matrices only; give semidefinite"
                )
            curve: Any = self.form.envelope.penalty
            self.regularizer.limited(*curve[-2:])
        self._faults = pattern_faults(self.matrix, self.semidefinite, self.labels, self.column_labels)

    @classmethod
    def from_table(cls, table: Table, **options: Any) -> Self:
        """Take the table as the matrix; its empty cells are the missing entries."""
        matrix = table.values if hasattr(table.values, "toarray") else table.dense(missing=True)
        options = {"labels": table.index, "column_labels": table.columns} | options
        return cls(matrix, **options)

    @property
    def notes(self) -> list[str]:
        if not (self.gamma or self.big_m or self.regularizer) and self.form.entries is not None:
            return [*self._faults, "without gamma or big_m the relaxation ignores the rank and proves only 0"]
        return self._faults

    @cached_property
    def form(self) -> SpectralForm:
        observed, total = self.matrix, math.prod(self.shape)
        energy = float(observed.data @ observed.data)
        common: dict[str, Any] = {
            "shape": self.shape,
            "structure": "semidefinite" if self.semidefinite else "rectangular",
            "scale": energy / 2 or 1.0,
            "unit": math.sqrt(energy * total / observed.nnz) or 1.0,
        }
        if observed.nnz == total and self.gamma is None:
            # With nothing missing the loss is itself a ridge, and the relaxation is exact.
            envelope = envelope_of(self, self.shape, ridge=1.0)
            return SpectralForm(envelope=envelope, linear=-observed.toarray(), constant=energy / 2, **common)
        row = np.repeat(np.arange(self.shape[0]), np.diff(observed.indptr))
        entries = Entries(self.shape, row, observed.indices, observed.data, np.ones(observed.nnz))
        return SpectralForm(envelope=envelope_of(self, self.shape), entries=entries, **common)
