"""From a header and columns of cells to a table: which are numbers, and which holds the labels."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Any

import numpy as np

from fo_relax.arrays import Array
from fo_relax.errors import InputError
from fo_relax.io.tables.cells import Kind, decimal_mark, is_whole, kind_of, parse_number
from fo_relax.problems import checks
from fo_relax.problems.table import Table, find_column

_UNNAMED = re.compile(r"|unnamed: \d+|__index_level_\d+__|row\.?_?names?", re.IGNORECASE)
_DATED = re.compile(r"(\w+[ _])?(date|datum|datetime|timestamp)|caldt|datadate|fecha", re.IGNORECASE)
_COUNTER = re.compile(
    r"(\w+[ _])?id|index|#|no\.?|row|obs|year|quarter|month|week|day|period|time", re.IGNORECASE
)
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?")


@dataclass(frozen=True)
class Choices:
    """What the user has settled about the columns."""

    decimal: str | None = None
    index_column: str | None = None
    drop_columns: Sequence[str] = ()
    missing: Sequence[str] = ()


class Columns:
    """A file's columns, each a sequence of cells as text, or an array if the format has types."""

    def __init__(
        self,
        names: list[str] | None,
        data: list[Any],
        lines: Sequence[int],
        choices: Choices,
        delimiter: str = "",
        title: str = "",
    ) -> None:
        self.named, self.data, self.lines, self.choices = names is not None, data, lines, choices
        self.names = [str(at + 1) for at in range(len(data))] if names is None else names
        dropped = {find_column(self.names, name) for name in choices.drop_columns}
        # A delimiter at the end of each line makes a column that has neither name nor values.
        for at in reversed(range(len(data))):
            if (self.named and self.names[at]) or not self._is_empty(at):
                break
            dropped.add(at)
        dropped |= {at for at, name in enumerate(self.names) if not name and self._is_empty(at)}
        self.kept = [at for at in range(len(data)) if at not in dropped]
        self.delimiter, self.title = delimiter, title
        if not self.kept:
            raise InputError("it has no columns")

    def _is_empty(self, at: int) -> bool:
        return not isinstance(self.data[at], np.ndarray) and not any(map(str.strip, self.data[at]))

    def words(self, at: int) -> tuple[str, ...]:
        if isinstance(cells := self.data[at], np.ndarray):
            return tuple("" if value != value else str(value).removesuffix(".0") for value in cells.tolist())
        return tuple(map(str.strip, cells))

    def kind(self, at: int) -> Kind:
        """A column is numbers unless most of its cells are not; the odd word among numbers is an error."""
        if isinstance(cells := self.data[at], np.ndarray):
            return Kind.NUMBER
        with suppress(ValueError):
            if (
                "_" not in cells[0]
                and np.isfinite(np.array(cells[:: -(-len(cells) // 8)], dtype=float)).all()
            ):
                return Kind.NUMBER
        sample = cells[:: -(-len(cells) // 200)]
        kinds = [kind_of(cell) for cell in sample if cell.strip() not in self.choices.missing]
        most = max((Kind.NUMBER, Kind.DATE, Kind.WORD), key=kinds.count)
        return Kind.NUMBER if 2 * kinds.count(Kind.NUMBER) >= kinds.count(most) else most

    def numbers(self, positions: Sequence[int]) -> Array:
        """Return some columns as numbers, with one decimal mark for them all."""
        spelled = chain.from_iterable(
            self.data[at] for at in positions if not isinstance(self.data[at], np.ndarray)
        )
        decimal = self.choices.decimal or decimal_mark(spelled, comma_is_likely=self.delimiter == ";")
        values = np.empty((len(self.lines), len(positions)), order="F")
        for place, at in enumerate(positions):
            values[:, place] = self._parsed(at, decimal)
        for mark in self.choices.missing:
            if (number := parse_number(mark, ".")) is not None:
                values[values == number] = np.nan
        return values

    def _parsed(self, at: int, decimal: str) -> Any:
        if isinstance(cells := self.data[at], np.ndarray):
            return cells
        joined = "".join(cells)
        if "_" not in joined and ("." if decimal == "," else ",") not in joined:
            with suppress(ValueError):
                if decimal == "." and all(cells):
                    return np.array(cells, dtype=float)
                return np.array([cell.replace(",", ".") or "nan" for cell in cells], dtype=float)
        missing = self.choices.missing
        known = {
            cell: np.nan if cell.strip() in missing else parse_number(cell, decimal) for cell in set(cells)
        }
        values = [known[cell] for cell in cells]
        if None in values:
            cell, line = cells[values.index(None)].strip(), self.lines[values.index(None)]
            cause = "is not a number; mend it, or give --missing, --index-column or --drop-columns"
            if kind_of(cell) is Kind.NUMBER:
                cause = f"does not have the decimal mark {decimal!r} of the rest; mend it, or give --decimal"
            raise InputError(f"line {line}, column {self.names[at]!r}: {cell[:60]!r} {cause}")
        return values

    def table(self) -> Table:
        """Return the numbers, labelled by the index column."""
        kinds = {at: self.kind(at) for at in self.kept}
        # A number that merely counts the rows gives way to names or dates, and is no data either.
        counters = [at for at in self.kept if kinds[at] is Kind.NUMBER and self._holds_labels(at)]
        index = self._index(kinds, counters)
        numeric = [at for at in self.kept if kinds[at] is Kind.NUMBER and at != index and at not in counters]
        text = [at for at in self.kept if kinds[at] is not Kind.NUMBER and at != index]
        for at in counters:
            name, chosen = self.names[at], at == index and self.choices.index_column is not None
            if self.named and not (chosen or _UNNAMED.fullmatch(name) or _DATED.fullmatch(name)):
                checks.warn(
                    f"column {name!r} was taken for row labels; if it is data, give --index-column none"
                )
        names = [name or f"column {at + 1}" for at, name in enumerate(self.names)]
        return Table(
            self.numbers(numeric),
            tuple(names[at] for at in numeric) if self.named else None,
            None if index is None else self.words(index),
            self.names[index]
            if self.named and index is not None and not _UNNAMED.fullmatch(self.names[index])
            else "",
            {names[at]: self.words(at) for at in text},
            last_name=names[self.kept[-1]] if self.kept[-1] in text else "",
            title=self.title,
        )

    def _index(self, kinds: dict[int, Kind], counters: list[int]) -> int | None:
        if (wanted := self.choices.index_column) is not None:
            return None if wanted in ("none", "None") else find_column(self.names, wanted)
        dated = [at for at in self.kept if kinds[at] is Kind.DATE]
        dated += [at for at in counters if _DATED.fullmatch(self.names[at])]
        worded = [at for at in self.kept if kinds[at] is Kind.WORD]
        unique = [at for at in worded if len(set(self.data[at])) == len(self.lines)]
        return next(iter(dated + unique + counters), None)

    def _holds_labels(self, at: int) -> bool:
        """Whether a column of numbers is really dates, ids or row numbers."""
        name, first = self.names[at], at == self.kept[0]
        if len(self.kept) == 1 or self.choices.index_column in ("none", "None"):
            return False
        if self.named and _DATED.fullmatch(name):
            return True
        if not first and not _UNNAMED.fullmatch(name):
            return False
        cells = self.words(at)
        if self.named and _UNNAMED.fullmatch(name) and (first or name):
            return all(map(is_whole, cells))
        if not all(map(is_whole, cells)) or len(set(cells)) < len(cells) or len(cells) < 3:
            return False
        steps = {int(before) < int(after) for before, after in pairwise(cells)}
        if len(steps) == 1 and all(map(_COMPACT_DATE.fullmatch, cells)):
            return True
        return bool(_COUNTER.fullmatch(name)) and (len(steps) == 1 or name.lower().endswith("id"))
