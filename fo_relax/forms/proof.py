"""The proof of a tree search, and its check in NumPy.

A proof lists the tree's nodes, each after its parent:

    columns   the indicators that the root's cut could not fix at zero; the rest index into these
    parent    -1 for the root
    branch    the indicator on which the node differs from its sibling, and
    side      the value that it has here. A branch of −c is on the count: side 0 has Σz < c, side 1 the rest
    dual      the node's row in `duals`, or -1 if it only inherits its parent's bound
    decided   rows (node, indicator, value): what the node's cut fixed before it branched

Nothing in it is believed. Each dual point is turned into a cut again, and every region that a node
gives up, by pruning or by fixing, counts with the bound that the cut gives it.
"""

import math
from typing import Protocol

import numpy as np

from fo_relax.arrays import Array, Arrays
from fo_relax.errors import InputError
from fo_relax.forms.budget import FREE, Budget


class Branching(Protocol):
    """A problem as a tree sees it: minimise sign · objective over indicators within a budget.

    A family that the tree serves returns one from `branching(certificate)`.
    """

    @property
    def budget(self) -> Budget: ...

    @property
    def ceiling(self) -> float:
        """No feasible point costs more."""

    def root(self) -> tuple[float, Array]:
        """Return the constant and the terms of the certificate's cut."""

    def take(self, columns: Array) -> "Branching":
        """Return the problem in which every other indicator is zero."""

    def cuts(self, duals: Array, fixed: Array) -> tuple[Array, Array]:
        """Return a cut for each row of `duals`, in float64, for the z that agree with that row of `fixed`.

        Only its least value need be a bound, as it is and with any one further indicator forced.
        So a node's cut is never used again below that node.
        """


def children(fixed: Array, counts: tuple[int, int], split: int) -> list[tuple[Array, tuple[int, int]]]:
    """Return the fixings and the range of the count on both sides of a branch."""
    least, most = counts
    sides = fixed.copy(), fixed.copy()
    if split < 0:
        return [(sides[0], (least, min(most, -split - 1))), (sides[1], (max(least, -split), most))]
    sides[0][split], sides[1][split] = 0, 1
    return [(side, counts) for side in sides]


def proved_bound(branching: Branching, proof: Arrays) -> float:
    """Return the lower bound that a proof establishes; raise if its leaves do not cover every support."""
    constant, terms = branching.root()
    columns, parent, branch, side, dual, decided = (
        _integers(proof, name) for name in ("columns", "parent", "branch", "side", "dual", "decided")
    )
    duals, decided = np.asarray(proof["duals"], dtype=np.float64), decided.reshape(-1, 3)
    _check_cover(len(terms), columns, parent, branch, side, decided)
    if dual.shape != parent.shape or dual.max() >= len(duals) or not np.isfinite(duals).all():
        raise InputError("a node of the proof has no dual point")

    root = branching.budget.minimise(terms)
    bound = constant + float(root.value)
    proved = bound + np.delete(root.if_on, columns).min(initial=math.inf)
    inner = branching.take(columns)
    below = np.full((len(parent), 2), -1)
    below[parent[1:], side[1:]] = np.arange(1, len(parent))
    decided = decided[np.argsort(decided[:, 0], kind="stable")]
    starts = np.searchsorted(decided[:, 0], np.arange(len(parent) + 1))

    batch = max(1, min(256, 2**22 // max(len(columns), 1)))
    stack = [(0, np.full(len(columns), FREE, dtype=np.int8), (0, int(inner.budget.limit)), bound)]
    while stack:
        stack, taken = stack[:-batch], stack[-batch:]
        nodes, fixed, counts, bounds = (np.array(part) for part in zip(*taken, strict=True))
        # A node without a dual point has the cut −∞.
        values, rises = np.full(len(nodes), -math.inf), np.zeros((2, *fixed.shape))
        if (own := dual[nodes] >= 0).any():
            constants, slopes = inner.cuts(duals[dual[nodes[own]]], fixed[own])
            selection = inner.budget.counting(counts[own]).minimise(slopes, fixed[own])
            values[own], rises[0, own], rises[1, own] = constants + selection.value, *selection[:0:-1]
        with np.errstate(invalid="ignore"):
            # forced[v, node, i] bounds the node's region with indicator i at v. fmax passes over NaN.
            forced = np.fmax(bounds[:, None], values[:, None] + rises)
        for row, node in enumerate(nodes):
            if below[node, 0] < 0:
                proved = min(proved, np.fmax(bounds[row], values[row]))
                continue
            _, indicators, settings = decided[starts[node] : starts[node + 1]].T
            split = int(branch[below[node, 0]])
            touched = indicators if split < 0 else np.r_[indicators, split]
            if (fixed[row, touched] != FREE).any() or split in indicators:
                raise InputError(f"node {node} of the proof decides an indicator twice")
            proved = min(proved, forced[1 - settings, row, indicators].min(initial=math.inf))
            fixed[row, indicators] = settings
            for value, region in enumerate(children(fixed[row], tuple(counts[row]), split)):
                known = np.fmax(bounds[row], values[row]) if split < 0 else forced[value, row, split]
                stack.append((below[node, value], *region, known))
    return math.inf if proved > branching.ceiling else float(proved)


def _integers(proof: Arrays, name: str) -> Array:
    if name not in proof or "duals" not in proof or np.asarray(proof[name]).dtype.kind not in "iu":
        raise InputError(f"the proof has no usable {name!r}")
    return np.asarray(proof[name], dtype=np.int64)


def _check_cover(
    size: int, columns: Array, parent: Array, branch: Array, side: Array, decided: Array
) -> None:
    """The leaves cover every support if each inner node has both sides of one branch as its children."""
    count = len(parent)

    def within(values: Array, limit: int | Array) -> bool:
        return bool(np.all((values >= 0) & (values < limit)))

    if not (
        count
        and parent.shape == branch.shape == side.shape
        and within(columns, size)
        and len(np.unique(columns)) == len(columns)
        and within(parent[1:], np.arange(1, count))
        and within(branch[1:] + size, size + len(columns))
        and within(side[1:], 2)
        and within(decided, np.array([count, len(columns), 2]))
    ):
        raise InputError("the proof is not a tree over this problem's indicators")
    order = 1 + np.lexsort((side[1:], parent[1:]))
    off, on = order[::2], order[1::2]
    paired = len(off) == len(on) and len(np.unique(parent[off])) == len(off)
    if not paired or np.any(
        (parent[off] != parent[on]) | (branch[off] != branch[on]) | (side[off] >= side[on])
    ):
        raise InputError("the leaves of the proof do not cover every support")
