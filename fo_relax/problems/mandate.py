"""A portfolio's constraints: cleaning them, and refusing those that plainly cannot be met."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fo_relax.arrays import Array
from fo_relax.errors import InputError
from fo_relax.forms.budget import Budget
from fo_relax.problems import checks


def linear_rows(constraints: Any, size: int) -> tuple[Array, Array, Array] | None:
    """Clean (A, lower, upper), or a `scipy.optimize.LinearConstraint`. A side may be None."""
    if constraints is None:
        return None
    if hasattr(constraints, "lb"):
        constraints = constraints.A, constraints.lb, constraints.ub
    if not isinstance(constraints, tuple | list) or len(constraints) != 3:
        raise InputError("constraints must be (A, lower, upper), meaning lower ≤ A x ≤ upper")
    matrix, lower, upper = constraints
    matrix = np.atleast_2d(checks.array("the constraint matrix", matrix, None))
    if matrix.shape[1:] != (size,):
        raise InputError(f"the constraint matrix needs {size} columns, but has shape {matrix.shape}")
    lower = checks.per_item("lower", -np.inf if lower is None else lower, len(matrix), infinite=True)
    upper = checks.per_item("upper", np.inf if upper is None else upper, len(matrix), infinite=True)
    if (crossed := np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))).size:
        raise InputError(f"no value lies between the sides of constraint {checks.names(crossed)}")
    return matrix, lower, upper


def group_limits(groups: Any, limits: Any, size: int) -> tuple[tuple[str, ...] | None, dict[str, int] | None]:
    """Return each asset's group name, and the limit of each group that has one."""
    if groups is None and limits is None:
        return None, None
    if groups is None or limits is None:
        raise InputError("groups and max_per_group go together; give both or neither")
    if np.ndim(groups) != 1 or len(groups) != size:
        raise InputError(f"groups must name one group for each of the {size} assets")
    names = tuple(str(name) for name in groups)
    if hasattr(limits, "to_dict"):
        limits = limits.to_dict()
    if not isinstance(limits, Mapping):
        limits = dict.fromkeys(names, limits)
    cleaned = {str(name): checks.count("max_per_group", limit, least=0) for name, limit in limits.items()}
    if unknown := sorted(cleaned.keys() - set(names)):
        raise InputError(f"max_per_group names {checks.names(unknown)}, but no asset is in that group")
    return names, cleaned


def budget(k: int | None, groups: tuple[str, ...] | None, limits: dict[str, int] | None, size: int) -> Budget:
    """Return the limits on the number of holdings."""
    limit = min(k or size, size)
    if groups is None or limits is None:
        return Budget(limit)
    names, codes = np.unique(groups, return_inverse=True)
    return Budget(limit, codes, np.array([min(limits.get(name, size), size) for name in names]))


def implied_limits(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Cap each weight at what the budget allows, given how short the other assets can be."""
    shorts = np.minimum(lower, 0.0)
    return lower, np.maximum(np.minimum(upper, 1 - (shorts.sum() - shorts)), lower)


def check_reachable(
    mean: Array, lower: Array, upper: Array, limits: Budget, min_return: float | None
) -> None:
    """Raise if the weights cannot sum to 1, or cannot earn the return."""
    if (crossed := np.flatnonzero(lower > upper)).size:
        raise InputError(f"min_weight is above max_weight for asset {checks.names(crossed)}")
    lower, upper = implied_limits(lower, upper)
    caps = np.maximum(upper, 0.0)
    largest = limits.fill(np.argsort(-caps, kind="stable"))
    if (reach := caps[largest].sum()) < 1 - 1e-12:
        needed = np.searchsorted(np.cumsum(np.sort(caps)[::-1]), 1 - 1e-12) + 1
        ways = [f"k to {needed}"] if limits.limit < needed <= len(caps) else []
        ways += ["max_per_group"] if len(largest) < limits.limit else []
        ways += [f"max_weight to {np.ceil(1e4 / len(largest) - 1e-9) / 1e4:g}"] if len(largest) else []
        raise InputError(
            f"{len(largest)} assets capped at {100 * caps.max():.4g}% reach only {100 * reach:.4g}% "
            f"of the budget; raise {' or '.join(ways)}"
        )
    fewest = int(np.searchsorted(np.cumsum(caps[largest]), 1 - 1e-12)) + 1
    if lower.min() >= 0 and (spent := np.sort(lower)[:fewest].sum()) > 1 + 1e-12:
        raise InputError(
            f"the caps need {fewest} holdings, whose least weights already sum to {100 * spent:.4g}% "
            "of the budget; lower min_weight or raise max_weight"
        )
    if min_return is not None:
        order, floor = np.argsort(-mean), np.minimum(lower, 0.0)
        filled = np.minimum(np.cumsum((caps - floor)[order]), 1 - floor.sum())
        best = mean @ floor + mean[order] @ np.diff(filled, prepend=0.0)
        if min_return > best + 1e-12 * np.abs(mean).max():
            raise InputError(
                f"min_return {min_return:.6g} is out of reach: within the weight limits "
                f"no portfolio earns more than {best:.6g}"
            )
