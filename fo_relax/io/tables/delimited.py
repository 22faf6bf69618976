"""Splitting text into rows of cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fo_relax.errors import InputError
from fo_relax.io.content import check_shape
from fo_relax.io.tables.cells import Kind, kind_of

# In order of preference. A space stands for any run of spaces and tabs.
_DELIMITERS = ("::", "\t", ";", "|", ",", " ")
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
CELL_BYTES = 100  # What a cell costs while it is still a Python string.


class Row(NamedTuple):
    line: int
    cells: list[str]


def split(text: str, delimiter: str | None, skip: int) -> tuple[list[Row], str]:
    """Return the rows that are not empty, and the delimiter."""
    count = text.count("\n") + 1
    check_shape("the text", (count, 1), cost=2 * CELL_BYTES)
    lines = text.split("\n")[skip:]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0])):
        delimiter, lines[0] = delimiter or declared[1], ""
    delimiter = _SPELLED.get(delimiter, delimiter) if delimiter else _detect(lines)
    if delimiter in '"\r\n':
        raise InputError(f"the delimiter cannot be {delimiter!r}")
    cells = count + min(text.count(delimiter), len(text) // 2 if delimiter == " " else len(text))
    check_shape("the text", (count, cells // count), cells, CELL_BYTES)
    return [row for row in _rows(lines, delimiter, skip) if any(map(str.strip, row.cells))], delimiter


def _rows(lines: Iterable[str], delimiter: str, skip: int = 0, strict: bool = True) -> Iterator[Row]:
    if len(delimiter) > 1:
        yield from (Row(skip + at, line.split(delimiter)) for at, line in enumerate(lines, 1))
        return
    if delimiter == " ":
        lines = (line.replace("\t", " ").replace("\xa0", " ").strip() for line in lines)
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if strict and reader.line_num > start + 3:
                raise InputError(f"the quotation mark on line {skip + start} is not closed")
            yield Row(skip + start, cells)
            start = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(f"line {skip + start} cannot be split ({error}); check its quotes") from None


def _detect(lines: list[str]) -> str:
    """Choose the delimiter under which most of the text falls into whole numbers and dates."""
    filled = [line for line in lines[:80] + lines[80:][-10:] if line.strip()]
    sample = [line[:400] for line in filled]

    def merit(delimiter: str) -> tuple[int, bool]:
        rows = [row.cells for row in _rows(sample, delimiter, strict=False)]
        # A column of dates such as "2 Jan 2024" or of grouped digits is one column, if there is only one.
        pieces = (cell for cells in rows if len(cells) > 1 for cell in cells)
        clean = sum(len("".join(cell.split())) for cell in pieces if kind_of(cell) is not Kind.WORD)
        return clean, 2 * sum(len(cells) > 1 for cells in rows) > len(rows)

    merits = {
        delimiter: merit(delimiter) for delimiter in _DELIMITERS if any(delimiter in line for line in sample)
    }
    if any("\t" in line for line in sample):
        merits[" "] = merit(" ")
    best = max((clean for clean, _ in merits.values()), default=0)
    # Spaces also cut numbers out of labels such as "Fund 2", so they must be clearly better to win.
    for delimiter, (clean, splits) in merits.items():
        if splits and (clean >= 0.9 * best or (delimiter != " " and 20 * best < sum(map(len, sample)))):
            return delimiter
    return max(merits, key=merits.__getitem__) if best and len(merits) > (" " in merits) else ","
