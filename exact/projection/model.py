"""What a caller hands over for a search over projections. Everything here is minimised."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from exact.model import Array


class MatrixCut(NamedTuple):
    """The affine function constant + ⟨slope, Y⟩, where Y is cut down to the support of the block.

    It is at most the cost of its block at every projection of the master's rank. With `block=None` it
    is a feasibility cut on the whole of Y: at most zero wherever the subproblem is feasible.
    """

    constant: float
    slope: Array
    block: int | None = 0


class Ratio(NamedTuple):
    """A block's cost in closed form: (constant + ⟨numerator, Y⟩) / (1 + ⟨denominator, Y⟩).

    The constant is not negative. Both matrices are positive semidefinite, on the support of the block.
    """

    constant: float
    numerator: Array
    denominator: Array


class Copy(NamedTuple):
    """The subproblem's own variables w = (X.ravel(), others), for a master with one block.

    X is size × width with X = YX and no singular value above the radius. The block costs at least
    constant + cost · w + curvature · w²/2, and rows · w ≤ sides, with equality in the first few rows.
    """

    width: int
    radius: float
    structure: str  # "rectangular", "symmetric" or "semidefinite".
    rows: Array
    sides: Array
    equalities: int
    constant: float
    cost: Array
    curvature: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class ProjectionMaster:
    """min constant + Σ θ over Y = UU' with U'U = I and U size × rank, θ ≥ floors and cuts.

    Each θ is the cost of a block, which depends on the rows and columns of Y in its support.
    """

    size: int
    rank: int
    supports: Sequence[Array]
    floors: Array  # A lower bound on each θ; it may be −inf.
    scale: float  # The size of the objective.
    constant: float = 0.0
    ratios: Sequence[Ratio] = ()  # For rank 1: one for each block, or none.
    # Under a radius that does not bind, cuts in Y alone are too steep to close a gap.
    copy: Copy | None = None

    def height(self, cut: MatrixCut, point: Array) -> float:
        """Return the value of a cut at a size × size matrix."""
        if cut.block is not None:
            point = point[np.ix_(self.supports[cut.block], self.supports[cut.block])]
        return float(cut.constant + np.vdot(cut.slope, point))


class Probe(NamedTuple):
    """The subproblem at one Y."""

    cutoff: float  # The bound that would by now close the caller's gap; inf without a feasible point.
    cuts: Sequence[MatrixCut]


class ProjectionOracle(Protocol):
    def __call__(self, point: Array, target: float, basis: Array | None) -> Probe:
        """Solve the subproblem near a symmetric matrix, of which only the supports' entries are given.

        With a `basis` the point is the projection basis · basis', and the cuts must be tight there or
        lift the objective past `target`. Without one it lies in or near the projections' convex hull.
        """
