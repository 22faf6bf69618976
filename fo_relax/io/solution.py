"""Solutions as labelled CSV."""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from fo_relax.display import solution_table, swept
from fo_relax.io.atomic import replacing
from fo_relax.result import Result

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠](?![\d.]+$)")


def csv_text(label: str) -> str:
    """Return a label that a spreadsheet will show rather than run: an apostrophe goes before a formula."""
    return f"'{label}" if _FORMULA.match(label) else label


def write_csv(results: Result | Sequence[Result], path: Path) -> None:
    """Write a solution, or one row for each point of a path. Numbers keep all their digits."""
    rows = _solution_rows(results) if isinstance(results, Result) else _path_rows(results)
    tables = map(solution_table, [results] if isinstance(results, Result) else results)
    labels = (label for table in tables if table for label in (*(table.index or ()), *(table.columns or ())))
    # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
    encoding = "utf-8" if all(map(str.isascii, labels)) else "utf-8-sig"
    with replacing(path) as stream:
        writer = csv.writer(codecs.getwriter(encoding)(stream, "replace"))
        writer.writerows([csv_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)


def _solution_rows(result: Result) -> Iterator[list[Any]]:
    if (table := solution_table(result)) is not None:
        yield [table.index_name, *(table.columns or ())]
        for at, label in enumerate(table.index or ()):
            yield [label, *(table.values[at] + 0.0).tolist()]


def _path_rows(results: Sequence[Result]) -> Iterator[list[Any]]:
    """A solution that is a vector follows the figures, with one column for each of its entries."""
    name, values = swept(results)
    tables = [solution_table(result) for result in results]
    vectors = [table if table is not None and table.values.shape[1] == 1 else None for table in tables]
    labels = next((table.index or () for table in vectors if table is not None), ())
    yield [name, "status", "objective", "bound", "gap", *labels]
    for value, result, table in zip(values, results, vectors, strict=True):
        entries = [None] * len(labels) if table is None else (table.values[:, 0] + 0.0).tolist()
        yield [value, str(result.status), result.objective, result.bound, result.gap, *entries]
