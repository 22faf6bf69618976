"""Finding the table among a file's rows: the title above it, its header, and where it ends."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

from fo_relax.errors import InputError
from fo_relax.io.tables.cells import PLAIN_NUMBER, Kind, is_whole, kind_of
from fo_relax.io.tables.delimited import Row
from fo_relax.problems import checks

_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt|average", re.IGNORECASE)
_UNIT = re.compile(r"[(\[].*[)\]]|units?|[%$€£-]|[kcm]?[gms]|°[CF]|USD|EUR|GBP|", re.IGNORECASE)
_CORNER = re.compile(
    r"(user|item|movie|sample|row)?[ _]?(id)?|name|index|ticker|symbol|country|gene", re.IGNORECASE
)
_HEAD, _PROBED = 100, 40  # How many rows and columns decide the layout.


class Layout(NamedTuple):
    title: str
    names: list[str] | None
    body: list[Row]


def _filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row.cells)


def _is_comment(row: Row) -> bool:
    return row.cells[0].lstrip().startswith(("#", "//", "%")) and kind_of(row.cells[0]) is Kind.WORD


class _Shape:
    """The width of a table and its columns of numbers, judged by its first rows."""

    def __init__(self, rows: Sequence[Row]) -> None:
        head = [row for row in rows[:_HEAD] if not _is_comment(row)] or rows[:_HEAD]
        numeric = [row for row in head if any(kind_of(cell) is Kind.NUMBER for cell in row.cells[:_PROBED])]
        # A ticker such as TRUE or 7203 does not make a table of words into one of numbers.
        if (
            numeric
            and 4 * len(numeric) < sum(_filled(row) >= _filled(numeric[-1]) > 1 for row in head[-40:]) - 4
        ):
            numeric = []
        widths = Counter(len(row.cells) for row in reversed(numeric or head))
        self.width = widths.most_common(1)[0][0]
        self.kinds = {}
        sample = [row.cells for row in numeric if len(row.cells) == self.width]
        for at in range(min(self.width, _PROBED)):
            kinds = Counter(kind_of(cells[at]) for cells in reversed(sample))
            del kinds[Kind.MISSING]
            self.kinds[at] = kinds.most_common(1)[0][0] if kinds else Kind.MISSING
        self.numeric = [at for at, kind in self.kinds.items() if kind in (Kind.NUMBER, Kind.MISSING)]
        self.has_numbers = bool(numeric)

    def is_data(self, row: Row) -> bool:
        cells = row.cells
        # A row of full width may well have a label such as "#1" or "% cover".
        if _is_comment(row) and (len(cells) != self.width or self.kinds[0] is not Kind.WORD):
            return False
        kinds = [kind_of(cells[at]) for at in self.numeric if at < len(cells)]
        words, numbers = kinds.count(Kind.WORD) + kinds.count(Kind.DATE), kinds.count(Kind.NUMBER)
        if len(cells) < self.width - 1 or len(cells) > self.width + 1:
            return numbers > 0 and not words
        if words or numbers:
            return numbers >= words
        # Only missing values: data if they are marked as such, or if the row has a date.
        marked = any(cells[at].strip() for at in self.numeric if at < len(cells))
        if self.kinds[0] is Kind.WORD and cells[0].strip() in ("", "-"):
            return False  # Where rows have labels, one with none is a row of units.
        return marked or kind_of(cells[0]) is Kind.DATE

    def shares_a_label(self, row: Row, below: Sequence[Row]) -> bool:
        """Whether a row without numbers is an edge like those below it, rather than more of the header."""
        worded = [at for at, kind in self.kinds.items() if kind is Kind.WORD]
        if len(worded) < 2 or len(row.cells) != self.width:
            return False
        labels = {other.cells[at] for other in below for at in worded if at < len(other.cells)}
        own = [row.cells[at] for at in worded]
        return all(map(str.strip, own)) and not labels.isdisjoint(own)

    def heads(self, first: Row, below: Sequence[Row]) -> bool:
        """Whether a first row that has numbers names the columns: by years, by ids or by positions."""
        cells, rest = [cell.strip() for cell in first.cells], [row.cells for row in below[:_HEAD]]
        kinds = [kind_of(cell) for cell in cells[:_PROBED]]
        numbers = [cell for cell, kind in zip(cells, kinds, strict=False) if kind is Kind.NUMBER]
        if not rest or len(set(numbers)) < len(numbers):
            return False
        if kinds[0] is Kind.WORD and self.kinds[0] is Kind.DATE:
            return True
        if not all(map(is_whole, numbers)):
            return False
        if words := [at for at, kind in enumerate(kinds) if kind is Kind.WORD and at in self.numeric]:
            if words[0] > 0 and len(words) < len(numbers):
                checks.warn(f"line {first.line} was taken for the header; if it is data, mend it")
            return True
        if not cells[0] and all(cells[1:]):
            labels = [row[0].strip() for row in rest]
            counted = all(map(is_whole, labels)) and len(set(labels)) == len(labels)
            return counted or self.kinds[0] in (Kind.WORD, Kind.DATE)
        if kinds[0] is Kind.WORD and _CORNER.fullmatch(cells[0]) and len(numbers) > 1:
            return True
        # pandas names columns 0, 1, 2, …, but a matrix of distances or a list of edges may start so too.
        if len(cells) < 2 or len(cells) == len(below) + 1 or not checks.is_counting(cells):
            return False
        fractional = {
            at for row in rest for at, cell in enumerate(row[:_PROBED]) if "." in cell or "," in cell
        }
        if found := len(cells) > 5 or len(fractional) == len(cells):
            checks.warn(
                f"line {first.line} was taken for column numbers; if it is data, give --header-rows 0"
            )
        return found


def find_layout(rows: list[Row], header_rows: int | None) -> Layout:
    """Split rows into title, column names and data. What follows the table is left out, with a warning."""
    if not rows:
        raise InputError("it is empty")
    shape = _Shape(rows[header_rows or 0 :] or rows)
    if header_rows is not None:
        top, start = 0, header_rows
    elif shape.has_numbers:
        start = _first_data(rows, shape)
        top = _top_of_header(rows, start, shape)
        if top == start and start < len(rows) and shape.heads(rows[start], rows[start + 1 :]):
            start += 1
        while start - top > 1 and shape.shares_a_label(rows[start - 1], rows[start:]):
            start -= 1
    else:
        top = next((at for at, row in enumerate(rows) if _filled(row) > 1), 0)
        start = top + 1
    if start >= len(rows):
        raise InputError("it has no rows of data; if its first row is data, give --header-rows 0")
    header = [_uncommented(row, shape.width) for row in rows[top:start]]
    body = _body(rows[start:], header, shape)
    title = "\n".join(" ".join(row.cells).strip() for row in rows[:top])
    return Layout(title, _names(header, body, shape) if header else None, body)


def _first_data(rows: Sequence[Row], shape: _Shape) -> int:
    """Pass over details such as "Rows, 250" that stand above a header."""
    flags = [shape.is_data(row) for row in rows[:_HEAD]]
    details = 0
    while details < len(flags) and (
        not flags[details] or (_filled(rows[details]) <= 2 and kind_of(rows[details].cells[0]) is Kind.WORD)
    ):
        details += 1
    headers = [at for at in range(min(details, 20)) if not flags[at] and _filled(rows[at]) >= 2]
    # In a table of two columns every row looks like such a detail, so only a gap can end them.
    if shape.width <= 2 and shape.kinds[0] is Kind.WORD:
        headers = [at for at in headers if at and rows[at].line > rows[at - 1].line + 1][:1]
    after = headers[-1] if headers else 0
    start = next((at for at in range(after, len(flags)) if flags[at]), len(flags))
    # A labelled row with every value missing is data, unless it is pandas' line for the index's name.
    while (
        shape.kinds[0] is Kind.WORD and start > 1 and _filled(rows[start - 1]) == 1 < _filled(rows[start - 2])
    ):
        if len(rows[start - 1].cells) != shape.width or (start > 2 and _filled(rows[start - 3]) > 1):
            break
        start -= 1
    return start


def _uncommented(row: Row, width: int) -> Row:
    """NumPy writes its header as a comment."""
    first = row.cells[0].strip()
    if not first.startswith("#") or (first == "#" and len(row.cells) == width):
        return row
    return Row(row.line, ([] if first == "#" else [first.lstrip("# ")]) + row.cells[1:])


def _top_of_header(rows: Sequence[Row], start: int, shape: _Shape) -> int:
    top = start
    while 0 < top < len(rows) and start - top < 4:
        row = _uncommented(rows[top - 1], shape.width)
        adjacent = row.line + 1 + sum(cell.count("\n") for cell in row.cells) >= rows[top].line
        # A title does not fill the table's width, so a row that does belongs to the header despite a gap.
        if (top < start and not adjacent and _filled(row) < max(shape.width - 1, 4)) or not row.cells:
            break
        if shape.width == 1:
            return top - (len(row.cells) == 1)
        beyond = any(cell.strip() for cell in row.cells[1:])
        if _is_comment(rows[top - 1]) and (top < start or len(row.cells) != shape.width):
            break
        if top < start and (not beyond or len(row.cells) < min(shape.width, len(rows[top].cells))):
            break
        if top == start and not beyond:
            above = top > 1 and _filled(rows[top - 2]) > 1 and len(row.cells) == shape.width
            r_style = shape.width == 2 and len(row.cells) == 1 and shape.kinds[0] is not Kind.NUMBER
            if not (above or (r_style and adjacent)):
                break
        if top == start and not adjacent and abs(len(row.cells) - shape.width) > 1:
            break
        top -= 1
    return top


def _is_plain(row: Row, shape: _Shape) -> bool:
    """A quick test that passes nearly every row of data."""
    if len(row.cells) != shape.width or not shape.numeric:
        return False
    return PLAIN_NUMBER.fullmatch(row.cells[shape.numeric[-1]]) is not None


def _body(rows: list[Row], header: Sequence[Row], shape: _Shape) -> list[Row]:
    body: list[Row] = []
    repeats = [row.cells for row in header]
    for at, row in enumerate(rows):
        follows = bool(body) and row.line <= rows[at - 1].line + 1
        if row.cells in repeats and follows:
            continue  # Files were joined end to end.
        if not shape.has_numbers or (
            row.cells not in repeats and (_is_plain(row, shape) or shape.is_data(row))
        ):
            body.append(row)
        elif _is_comment(row):
            continue
        elif body and _ends_table(rows[at:], follows, shape):
            shown = " ".join(row.cells).strip()[:40]
            checks.warn(f"the table ends before line {row.line} ({shown!r}); the rest was left out")
            break
        else:
            body.append(row)
    totals = [row for row in body[-_HEAD:] if any(_TOTAL.fullmatch(cell.strip()) for cell in row.cells[:2])]
    if len(body) > 1 and totals == body[-1:]:
        checks.warn(f"line {body.pop().line} holds totals, and was left out")
    if not body:
        raise InputError("it has no rows of data")
    return [row if len(row.cells) == shape.width else _fitted(row, shape.width) for row in body]


def _ends_table(rest: Sequence[Row], follows: bool, shape: _Shape) -> bool:
    """Notes below a table end it, and so does a second table. One odd row among the data does not."""
    first = rest[0]
    label_only = _filled(first) == 1 and len(first.cells) == shape.width and shape.kinds[0] is Kind.WORD
    if follows and (label_only or shape.width == 1 or kind_of(first.cells[0]) in (Kind.DATE, Kind.NUMBER)):
        return False
    gap = next((at for at, row in enumerate(rest[:_HEAD]) if shape.is_data(row)), None)
    if gap is None:
        return not follows or _filled(first) < shape.width
    return _filled(rest[gap - 1]) > 1 and (not follows or gap > 1)


def _fitted(row: Row, width: int) -> Row:
    if len(row.cells) < width or any(map(str.strip, row.cells[width:])):
        raise InputError(
            f"line {row.line} has {len(row.cells)} cells, but most lines have {width}; "
            "mend it, or give --delimiter or --skip-rows"
        )
    return Row(row.line, row.cells[:width])


def _names(header: Sequence[Row], body: Sequence[Row], shape: _Shape) -> list[str]:
    """Return the one header row that tells the columns apart, or else all the rows joined by slashes."""
    levels = []
    for row in header:
        cells = row.cells
        if len(cells) == shape.width - 1:
            first = [line.cells[0].strip() for line in body]
            if not any(line.cells[-1].strip() for line in body):
                cells = [*cells, ""]
            elif len(set(first)) == len(first) and (0 not in shape.numeric or all(map(is_whole, first))):
                cells = ["", *cells]  # R gives no name to the column of row names.
        levels.append([" ".join(cell.split()) for cell in _fitted(Row(row.line, cells), shape.width).cells])
    # pandas gives the index's name a row of its own, and a user may have moved that column.
    named = [at for at, name in enumerate(levels[-1]) if name]
    if len(levels) > 1 and len(named) == 1 < shape.width:
        at = named[0]
        if at == 0 or levels[-1][at].lower() == "date":
            names = _merged([["", *level[:at], *level[at + 1 :]] for level in levels[:-1]], 1)[1:]
            return [*names[:at], levels[-1][at], *names[at:]]
    labelled = 0 not in shape.numeric or not all(level[0] for level in levels)
    return _merged(levels, int(labelled and shape.width > 1))


def _latest(before: str, name: str) -> str:
    return name or before


def _merged(levels: list[list[str]], first_value: int) -> list[str]:
    width = len(levels[0])
    corner = next((level[0] for level in reversed(levels) if level[0]), "")
    telling = [level for level in levels if not all(map(_UNIT.fullmatch, level[first_value:]))] or levels[:1]
    last = max((at + 1 for level in telling for at, name in enumerate(level) if name), default=width)
    for level in reversed(telling):
        names = level[first_value:last]
        if len(telling) == 1 or (all(names) and len(set(names)) == len(names)):
            return level if first_value == 0 or any(levels[-1][1:]) else [corner, *level[1:]]
    # A merged cell names all the columns that it spans.
    spread = [list(accumulate(level[first_value:last], _latest)) for level in telling]
    joined = [" / ".join(filter(None, parts)) for parts in zip(*spread, strict=True)]
    return [corner] * first_value + joined + [""] * (width - last)
