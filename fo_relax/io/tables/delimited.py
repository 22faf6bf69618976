"""Splitting text into rows of cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fo_relax.errors import InputError
from fo_relax.io.content import check_shape
from fo_relax.io.tables.cells import PLAIN_NUMBER, Kind, kind_of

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
    """Choose the first delimiter that cuts most lines into the same number of cells."""
    filled = [line for line in lines[:60] + lines[60:][-20:] if line.strip()]
    sample = [line for line in filled if re.search(r"\d", line)]
    sample = sample if 3 * len(sample) > len(filled) else filled
    candidates = [mark for mark in _DELIMITERS[:-1] if any(mark in line for line in sample)] + [" "]
    if sample and all(",\t" in line for line in sample):
        candidates.remove("\t")
    widths = {
        mark: Counter(len(row.cells) for row in _rows(sample, mark, strict=False)) for mark in candidates
    }
    agreeing = {
        mark: max((n for width, n in found.items() if width > 1), default=0) for mark, found in widths.items()
    }
    for mark in candidates[:-1]:
        if 2 * agreeing[mark] >= len(sample) > 0:
            rival = agreeing[" "] >= agreeing[mark] and mark in ",\t"
            return " " if rival and _cuts_numbers(sample, mark) else mark
    best = max(candidates, key=lambda mark: len(sample) - widths[mark][1])
    return best if 2 * widths[best][1] <= len(sample) else "\t"


def _cuts_numbers(sample: list[str], delimiter: str) -> bool:
    """Whether a delimiter leaves cells such as "5 2" in most lines, as the comma does in "1,5 2,5"."""
    rows = [row.cells[delimiter == "," : 40] for row in _rows(sample, delimiter, strict=False)]

    def is_joined(cell: str) -> bool:
        parts = cell.split()
        return len(parts) > 1 and kind_of(cell) is Kind.WORD and all(map(PLAIN_NUMBER.fullmatch, parts))

    return 2 * sum(any(map(is_joined, cells)) for cells in rows) >= len(rows)
