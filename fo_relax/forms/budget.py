"""Limits on how many indicators are on, and linear minimisation under them."""

from typing import Any, NamedTuple

import numpy as np

from fo_relax.arrays import Array

# A vector of fixings holds 0 or 1 for an indicator that is decided, and this for one that is not.
FREE = -1


class Selection(NamedTuple):
    """The least value of terms · z, and how much it rises when one free indicator is forced."""

    value: Array
    if_on: Array
    if_off: Array


class Budget(NamedTuple):
    """least ≤ Σ z ≤ limit, and at most group_limits[g] of the indicators with groups == g."""

    limit: Any
    groups: Any = None
    group_limits: Any = None
    least: Any = None  # Only a tree sets it, where it pays to branch on the count.

    def counting(self, counts: Array) -> "Budget":
        """Return the budget of a batch of nodes, each with a least and a largest count."""
        return self if self.least is None else self._replace(least=counts[:, :1], limit=counts[:, 1:])

    def take(self, columns: Any) -> "Budget":
        return self if self.groups is None else self._replace(groups=self.groups[columns])

    def minimise(self, terms: Array, fixed: Array | None = None) -> Selection:
        """Minimise over binary z that agree with `fixed`. Leading axes are a batch.

        The limits are nested, so taking the most negative terms that still fit is exact. The least
        count is dualised, which can only lower the results.
        """
        fixed = np.full(terms.shape, FREE) if fixed is None else fixed
        on = fixed == 1
        value = np.where(on, terms, 0.0).sum(axis=-1)
        if self.least is not None and (missing := self.least - on.sum(axis=-1, keepdims=True)).max() > 0:
            missing = np.clip(missing, 0, terms.shape[-1] + 1)
            subsidy = _subsidy(np.where(fixed == FREE, terms, np.inf), missing)
            terms, value = (
                terms - np.where(np.isinf(subsidy), 0, subsidy),
                value + (subsidy * missing)[..., 0],
            )
        gains = np.where(fixed == FREE, np.maximum(-terms, 0.0), 0.0)
        last, following = np.zeros(terms.shape), np.zeros(terms.shape)
        for group, limit in enumerate(() if self.groups is None else self.group_limits):
            members = np.flatnonzero(self.groups == group)
            room = int(limit) - on[..., members].sum(axis=-1, keepdims=True)
            inside = gains[..., members]
            _, last[..., members], following[..., members] = _largest(inside, room)
            rank = np.argsort(np.argsort(-inside, axis=-1, kind="stable"), axis=-1)
            gains[..., members] = np.where(rank < room, inside, 0.0)
            value = np.where(room[..., 0] < 0, np.inf, value)
        room = np.asarray(self.limit, dtype=int) - on.sum(axis=-1, keepdims=True)
        total, overall_last, overall_following = _largest(gains, room)
        return Selection(
            np.where(room[..., 0] < 0, np.inf, value - total),
            np.maximum(terms + np.maximum(last, overall_last), 0.0),
            np.maximum(-terms - np.maximum(following, overall_following), 0.0),
        )

    def fill(self, order: Array) -> Array:
        """Return the first indices of `order` that fit together."""
        if self.groups is not None:
            groups, rank = self.groups[order], np.zeros(len(order), dtype=int)
            for group in np.unique(groups):
                rank[groups == group] = np.arange(np.count_nonzero(groups == group))
            order = order[rank < self.group_limits[groups]]
        return order[: int(self.limit)]

    def allows(self, support: Array) -> bool:
        return len(self.fill(support)) == len(support)


def _subsidy(terms: Array, count: Array) -> Array:
    """Return the least t ≥ 0 that leaves `count` of the terms at most t; infinite if there are too few."""
    edge = np.zeros((*terms.shape[:-1], 1))
    ascending = np.concatenate([edge, np.sort(terms, axis=-1), edge + np.inf], axis=-1)
    return np.maximum(np.take_along_axis(ascending, count, -1), 0.0)


def _largest(gains: Array, room: Array) -> tuple[Array, Array, Array]:
    """Return the sum of the `room` largest gains, the last that fits and the first that does not."""
    size, edge = gains.shape[-1], np.zeros((*gains.shape[:-1], 1))
    needed = min(max(int(room.max()), 0) + 1, max(int(np.count_nonzero(gains, axis=-1).max()), 1))
    if 8 * needed < size:
        gains = np.partition(gains, size - needed, axis=-1)[..., size - needed :]
    descending = np.sort(gains, axis=-1)[..., ::-1][..., :needed]
    padded = np.concatenate([edge + np.inf, descending, edge, edge], axis=-1)
    room = np.clip(room, 0, descending.shape[-1] + 1)
    total = np.where(np.arange(descending.shape[-1]) < room, descending, 0.0).sum(axis=-1)
    return total, np.take_along_axis(padded, room, -1), np.take_along_axis(padded, room + 1, -1)


def fixings(selection: Selection, room: Any, fixed: Array | None = None) -> Array:
    """Decide each free indicator whose other value would raise the minimum by more than `room`."""
    decided = np.where(selection.if_on > room, 0, np.where(selection.if_off > room, 1, FREE))
    return (decided if fixed is None else np.where(fixed == FREE, decided, fixed)).astype(np.int8)
