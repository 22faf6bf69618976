"""A graph from a table with one edge a row."""

import re
from typing import Any

import numpy as np
from scipy import sparse

from fo_relax.errors import InputError
from fo_relax.problems import checks
from fo_relax.problems.table import Table

_END = re.compile(r"source|target|src|dst|from|to|tail|head|[uvij]|(node|vertex)[ _]?[12ab]", re.IGNORECASE)
_WEIGHT = re.compile(r"w|weights?|value", re.IGNORECASE)


def edge_list(table: Table) -> tuple[Any, list[str]] | None:
    """Return the upper triangle of the weights and the nodes' names; None if the table is a matrix.

    An edge without a weight weighs 1, and one that is listed in both directions counts once.
    """
    if sparse.issparse(table.values) or np.ndim(table.values) != 2:
        return None
    count, width = table.values.shape
    names = table.columns or [str(at + 1) for at in range(width)]
    columns: list[tuple[str, Any]] = [] if table.index is None else [(table.index_name, table.index)]
    columns += [*table.text.items(), *zip(names, table.values.T, strict=True)]
    ends = [at for at, (name, _) in enumerate(columns) if _END.fullmatch(name)]
    if len(ends) != 2:
        if len(columns) not in (2, 3) or (count == width and not table.text):
            return None
        ends = [0, 1]
    elif count == width and sorted(table.index or ()) == sorted(names):
        return None  # A matrix that happens to have nodes of those names.
    # The reader may have taken either end for the index.
    ends.sort(key=lambda at: columns[at][0].lower() in ("target", "dst", "to", "head"))
    rest = [column for at, column in enumerate(columns) if at not in ends]
    numeric = [column for column in rest if isinstance(column[1], np.ndarray)]
    weighed = [column for column in rest if _WEIGHT.fullmatch(column[0])] or numeric
    if len(weighed) > 1:
        raise InputError(f"name one of the columns {checks.names(name for name, _ in weighed)} 'weight'")
    if unused := [name for name, _ in rest if not weighed or name != weighed[0][0]]:
        checks.warn(f"an edge has two ends and a weight, so column {checks.names(unused)} is left out")
    lines = [f"{row + 1}" for row in range(count)]
    weights = checks.array("the weight", weighed[0][1], 1, axes=[lines]) if weighed else np.ones(count)
    return _upper(zip(*(columns[at][1] for at in ends), strict=True), weights)


def _upper(pairs: Any, weights: Any) -> tuple[Any, list[str]]:
    nodes: dict[str, int] = {}
    listed: dict[tuple[str, ...], float] = {}
    edges: dict[tuple[int, ...], float] = {}
    for row, (pair, weight) in enumerate(zip(pairs, weights.tolist(), strict=True), 1):
        if any(end == "" or end != end for end in pair):
            raise InputError(f"edge {row} lacks an end")
        if any(not isinstance(end, str) and end % 1 for end in pair):
            raise InputError(
                "the table is neither a square matrix nor a list of edges between numbered nodes"
            )
        ends = tuple(end if isinstance(end, str) else str(int(end)) for end in pair)
        if ends in listed or listed.get(ends[::-1], weight) != weight:
            raise InputError(f"edge {row} joins {checks.names(ends)} again; give each pair one weight")
        listed[ends] = edges[tuple(sorted(nodes.setdefault(end, len(nodes)) for end in ends))] = weight
    places = tuple(np.transpose(list(edges)))
    return sparse.csr_array((list(edges.values()), places), shape=(len(nodes), len(nodes))), list(nodes)
