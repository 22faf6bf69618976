"""Bounds on the leading eigenvalue of every small principal submatrix, from the sizes of its entries."""

import numpy as np

from fo_relax.arrays import Array
from fo_relax.forms.budget import FREE
from fo_relax.forms.component import ComponentForm, largest_sums


class Circles:
    """Gershgorin's circles of Diag(u)⁻¹ Σ Diag(u), for the supports that agree with some fixings.

    For any weights u > 0, the leading eigenvalue on a support S is at most the largest, over i in S, of

        Σᵢᵢ + Σ_{j in S, j ≠ i} |Σᵢⱼ| uⱼ/uᵢ.

    Each row is given the support that is worst for it. Equal weights give Gershgorin's bound.
    """

    def __init__(self, form: ComponentForm, fixed: Array | None = None) -> None:
        fixed = np.full(form.size, FREE) if fixed is None else fixed
        self.form, self.rows = form, np.flatnonzero(fixed != 0)
        self.on, self.free = np.flatnonzero(fixed == 1), fixed == FREE
        self.diagonal, self.counts = form.matrix.diagonal[self.rows], form.partners(fixed == 1)[self.rows]
        self.indices, magnitudes, self.rest = (part[self.rows] for part in form.neighbours)
        self.magnitudes = magnitudes * self.free[self.indices]
        forced = form.magnitude(form.matrix.rows(self.on))
        forced[np.arange(len(self.on)), self.on] = 0.0
        self.forced = forced[:, self.rows]

    def radii(self, weights: Array) -> Array:
        """Return the largest Σⱼ |Σᵢⱼ| uⱼ of each row that is not fixed at zero."""
        filler = self.rest * weights.max(where=self.free, initial=0.0)
        listed = largest_sums(self.magnitudes * weights[self.indices], self.counts, filler)
        return listed + weights[self.on] @ self.forced

    def reach(self, weights: Array) -> Array:
        """Return the right end of each circle."""
        return self.diagonal + self.radii(weights) / weights[self.rows]

    def balance(self, weights: Array, steps: int, enough: float = -np.inf) -> tuple[Array, float]:
        """Improve the weights by the power method, and return them with their bound.

        It stops early at a bound of `enough`, or when the bound no longer falls.
        """
        best, lowest = weights, np.inf
        for _ in range(steps):
            reach = self.reach(weights)
            bound, before = float(reach.max()), lowest
            if bound < lowest:
                best, lowest = weights, bound
            if bound <= max(enough, 0.0) or bound > before * (1 - 1e-5):
                break
            weights = weights.copy()
            # Without the shift, the weights of a matrix with no diagonal would alternate.
            weights[self.rows] *= np.maximum(reach, 0.0) / bound + 0.2 * (not self.diagonal.any())
            weights = np.clip(weights / weights[self.rows].max(), 1e-30, 1.0)
        return best, lowest

    def brauer(self) -> float:
        """Return the right end of the union of Cassini's ovals, |λ − Σᵢᵢ| |λ − Σⱼⱼ| ≤ RᵢRⱼ."""
        centres, radii = self.diagonal, self.radii(np.ones(self.form.size))
        bound = float(centres.max())
        # An oval lies within its two circles, so the scan ends at the first circle that is inside the bound.
        for row in np.argsort(-(centres + radii)):
            if centres[row] + radii[row] <= bound:
                break
            ends = (
                centres[row] + centres + np.hypot(centres[row] - centres, 2 * np.sqrt(radii[row] * radii))
            ) / 2
            ends[row] = bound
            bound = float(ends.max())
        return bound


def from_leading(form: ComponentForm, eigenvalue: float) -> float:
    """Return a bound on the objective, given one on the leading eigenvalue of every support."""
    return form.rank * eigenvalue - form.ridge * form.rank**2 / (2 * form.union.limit)


def spectral_bound(form: ComponentForm) -> float:
    """Bound the objective by interlacing, and by the trace less the smallest eigenvalues."""
    spectrum, limit = form.matrix.spectrum, int(form.union.limit)
    floor = min(float(spectrum[-1]), 0.0)
    trace = np.sort(form.matrix.diagonal - floor)[-limit:].sum() + form.rank * floor
    return float(min(form.best(spectrum[:limit])[0], trace))
