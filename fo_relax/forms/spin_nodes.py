"""The spin form as a tree sees it. Indicator i says whether spin i + 1 differs from the first."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fo_relax.arrays import Array, Arrays
from fo_relax.forms.budget import Budget
from fo_relax.forms.spin import SpinForm


def pack(certificate: Arrays, capacity: int) -> Array:
    """Return a certificate as one row, with room for `capacity` triangles."""
    table = np.tile([1.0, 1.0, -1.0, 0.0], (capacity, 1))
    table[: len(certificate["multipliers"])] = np.c_[certificate["triangles"], certificate["multipliers"]]
    return np.r_[certificate["diagonal"], table.ravel()]


def unpack(row: Array, size: int) -> Arrays:
    table = row[size:].reshape(-1, 4).astype(np.float64)
    table = table[table[:, 3] > 0]
    return {"diagonal": row[:size], "triangles": table[:, :3], "multipliers": table[:, 3]}


@dataclass(frozen=True, eq=False)
class SpinBranching:
    """A node's cut is a constant: the bound of the form that its fixings leave."""

    form: SpinForm
    root_bound: float
    columns: Array
    ceiling = math.inf

    @property
    def budget(self) -> Budget:
        return Budget(len(self.columns))

    def root(self) -> tuple[float, Array]:
        return self.form.rounded(self.root_bound), np.zeros(len(self.columns))

    def take(self, columns: Array) -> "SpinBranching":
        return replace(self, columns=self.columns[columns])

    def ties(self, fixed: Array) -> Array:
        """Return +1 or −1 for each spin that is tied to the first, and 0 for each that is free."""
        ties = np.ones(self.form.size)
        ties[self.columns + 1] = np.select([fixed == 0, fixed == 1], [1.0, -1.0])
        return ties

    def cuts(self, duals: Array, fixed: Array) -> tuple[Array, Array]:
        bounds = [
            self.form.tied(self.ties(row)).certified(unpack(dual, self.form.size))
            for dual, row in zip(duals, fixed, strict=True)
        ]
        return np.array([self.form.rounded(bound) for bound in bounds]), np.zeros(fixed.shape)
