"""A table of numbers with its labels, as a family receives it from a file."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Table:
    """`values` is a float64 array, with NaN where a cell is missing, or a SciPy sparse array."""

    values: Any
    columns: tuple[str, ...] | None = None
    index: tuple[str, ...] | None = None
