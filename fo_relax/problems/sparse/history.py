"""From a table of prices or returns, as people download it, to returns in order of time."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from fo_relax.arrays import Array
from fo_relax.errors import InputError
from fo_relax.problems import checks
from fo_relax.problems.sparse.dates import chronological, is_date
from fo_relax.problems.table import Table

# The fields of a download, in order of preference; the last pattern is for those that never serve.
_PRICE_FIELDS = (r"adj(?:usted)?[ ._]?close|adjusted", r"close|px_last|last|prc|price")
_RETURN_FIELDS = (r"returns?|ret",)
_OTHER_FIELDS = r"(?:adj[ ._]?)?(?:open|high|low|volume)|dividends|stock splits|capital gains"
_TICKER = re.compile(r"ticker|symbol|asset|name|stock|security|permno|isin|ric|code|id", re.IGNORECASE)
_PERCENT = re.compile(r"\bin (per ?cent|%)|\(%\)|\(percent\)", re.IGNORECASE)


def as_table(data: Any) -> Table:
    """Return an array or a DataFrame as a table. Dates and words are kept apart from the numbers."""
    if not hasattr(data, "columns") or not hasattr(data, "iloc"):
        return Table(checks.array("the table", data, 2, missing=True))
    if data.index.nlevels > 1:
        data = data.reset_index()
    names, index, text = checks.labels(data, 1) or (), checks.labels(data, 0), {}
    for name, (_, column) in zip(names, data.items(), strict=True):
        if column.dtype.kind not in "biuf" and column.dropna().infer_objects().dtype.kind not in "biuf":
            text[name] = checks.labels(column, 0, column) or ()
    numeric = [at for at, name in enumerate(names) if name not in text]
    if dated := [name for name, cells in text.items() if cells and is_date(cells[0])]:
        index = text.pop(dated[0])
    values = checks.array("the table", data.iloc[:, numeric], 2, missing=True)
    return Table(values, tuple(names[at] for at in numeric), index, text=text)


def _widened(table: Table) -> Table:
    """Turn one row for each date and asset into one column for each asset."""
    dates = table.index or ()
    tickers = sorted(table.text, key=lambda name: not _TICKER.fullmatch(name))
    coded = [at for at, name in enumerate(table.columns or ()) if _TICKER.fullmatch(name)]
    if len(set(dates)) == len(dates) or not (tickers or coded):
        table.warn_of_unused()
        return table
    if tickers:
        assets = table.text[tickers[0]]
    else:
        assets = tuple(f"{code:.0f}" for code in table.dense(missing=True)[:, coded[0]])
        table = table.take([at for at in range(table.values.shape[1]) if at != coded[0]])
    table.warn_of_unused(tickers[:1])
    checks.distinct(
        "an asset has two rows for a date", [f"{a} on {d}" for a, d in zip(assets, dates, strict=True)]
    )
    rows, columns = ({label: at for at, label in enumerate(dict.fromkeys(axis))} for axis in (dates, assets))
    fields = table.columns or tuple(map(str, range(table.values.shape[1])))
    checks.memory("the table of assets by date", 8 * len(rows) * len(columns) * len(fields))
    wide = np.full((len(rows), len(fields), len(columns)), np.nan)
    wide[[rows[date] for date in dates], :, [columns[asset] for asset in assets]] = table.dense(missing=True)
    names = tuple(
        asset if len(fields) == 1 else f"{field} / {asset}" for field in fields for asset in columns
    )
    if len(fields) > 1 and not any(
        re.fullmatch("|".join(_PRICE_FIELDS + _RETURN_FIELDS), f, re.I) for f in fields
    ):
        raise InputError(f"each asset has the values {checks.names(fields)}; keep one with --drop-columns")
    return Table(wide.reshape(len(rows), -1), names, tuple(rows), title=table.title)


def _with_field(table: Table, field: str) -> dict[int, str]:
    """Return the asset of each column that is named like "Close / ALFA", "ALFA.Close" or "Close_ALFA"."""
    pattern = re.compile(rf"(?:{field})(?: / |[._ ])(.+)|(.+?)(?: / |[._ ])(?:{field})", re.IGNORECASE)
    matches = enumerate(pattern.fullmatch(name) for name in table.columns or ())
    return {at: match[1] or match[2] for at, match in matches if match}


def _one_field(table: Table, prices: bool) -> Table:
    """Keep the adjusted close, or else the close, of a download with several fields for each asset."""
    names = [name.lower() for name in table.columns or ()]
    if {"open", "close"} <= set(names) or {"close", "volume"} <= set(names):
        raise InputError("the columns are the fields of one asset; a portfolio needs a column for each asset")
    every = "|".join((*_PRICE_FIELDS, *_RETURN_FIELDS, _OTHER_FIELDS))
    known = _with_field(table, every)
    # Funds are called "High Yield" and "Low Volatility" too, so nearly every column must name a field.
    plain = [at for at, name in enumerate(names) if at not in known and " / " not in name]
    if not known or 10 * len(plain) > len(names):
        return table
    for field in _PRICE_FIELDS if prices else _RETURN_FIELDS:
        if chosen := _with_field(table, field):
            others = sorted(set(known.values()) - set(chosen.values()))
            if others := others + [(table.columns or ())[at] for at in plain]:
                checks.warn(f"left out, for lacking the field that the others have: {checks.names(others)}")
            return table.take(list(chosen), list(chosen.values()))
    if not prices and any(_with_field(table, field) for field in _PRICE_FIELDS):
        raise InputError("the table holds prices, not returns; give --prices, or use from_prices")
    return table


def returns_of(table: Table, prices: bool, percent: bool, date_order: str | None) -> Table:
    """Return simple returns as fractions, one asset a column, with NaN where there is none."""
    table = _one_field(_widened(table), prices)
    checks.distinct("each asset needs its own name", table.columns)
    if table.columns and all(map(is_date, table.columns)):
        raise InputError("the columns are dates, but should be assets; give --transpose")
    values = table.dense("the table of prices" if prices else "the table of returns", missing=True)
    rows = np.flatnonzero(~np.isnan(values).all(axis=1))
    dates = [table.index[at] if table.index else f"row {at + 1}" for at in rows]
    if len(rows) < 2 + prices:
        raise InputError(
            f"a covariance needs at least {2 + prices} rows of {'prices' if prices else 'returns'}"
        )
    order = chronological(dates, date_order) if prices and table.index else None
    if order is not None or is_date(dates[0]):
        checks.distinct("each period needs one row", dates)
    elif prices and table.index and not all(date.isdecimal() for date in dates):
        checks.warn(
            f"row labels such as {dates[0]!r} are not known as dates; the first row is taken as oldest"
        )
    order = np.arange(len(rows)) if order is None else order
    table = replace(table, values=values[rows[order]], index=tuple(dates[at] for at in order))
    if prices and percent:
        raise InputError("percent describes returns, so it does not go with prices")
    table = _from_prices(table) if prices else _as_fractions(table, percent)
    _warn_of_splits(table)
    return table


def _cell(table: Table, where: Array) -> str:
    row, column = np.argwhere(where)[0]
    return f"{checks.names([column], table.columns)} at {checks.names([row], table.index)}"


def _from_prices(table: Table) -> Table:
    prices = table.values
    if (bad := prices <= 0).any():
        raise InputError(
            f"the price of {_cell(table, bad)} is {prices[bad][0]:g}; prices must be positive: "
            "give --missing if this marks a gap, or leave out --prices if these are returns"
        )
    # Over a gap inside a history, such as a local holiday, the last price stands.
    seen = ~np.isnan(prices)
    latest = np.maximum.accumulate(np.where(seen, np.arange(len(prices))[:, None], 0), axis=0)
    listed = np.logical_or.accumulate(seen[::-1], axis=0)[::-1]
    carried = np.where(listed, np.take_along_axis(prices, latest, axis=0), np.nan)
    if (gaps := ~seen & ~np.isnan(carried)).any():
        checks.warn(
            f"the last price stands in for {gaps.sum():,} missing ones, first for {_cell(table, gaps)}"
        )
    return replace(table, values=carried[1:] / carried[:-1] - 1, index=(table.index or ())[1:])


def _as_fractions(table: Table, percent: bool) -> Table:
    returns = table.values
    if (marked := (returns == -99.99) | (returns == -999)).any():
        checks.warn(f"-99.99 and -999 are taken as missing, first for {_cell(table, marked)}")
        returns = np.where(marked, np.nan, returns)
    known = returns[~np.isnan(returns)]
    typical = np.median(np.abs(known)) if known.size else 0.0
    # Cells that carry a percent sign or format are fractions already, whatever the title says.
    if not percent and _PERCENT.search(table.title):
        percent = typical > 0.1 or known.min(initial=0) < -1
        reading = (
            "they were divided by 100" if percent else "they are small, so give --percent to divide by 100"
        )
        checks.warn(f"the title says that the returns are in percent; {reading}")
    if percent:
        returns = returns / 100
    elif known.min(initial=1) > 0 and typical > 0.5:
        raise InputError("these look like prices, not returns; give --prices, or use from_prices")
    elif (lost := returns < -1).any():
        checks.warn(
            f"the return of {_cell(table, lost)} is {returns[lost][0]:g}, a loss of more than everything; "
            "if the returns are in percent, give --percent"
        )
    return replace(table, values=returns)


def _warn_of_splits(table: Table) -> None:
    """A split of 3 for 2 or more, or its reverse, moves a price by a third, far beyond its usual moves."""
    returns = table.values
    suspects = np.flatnonzero(((returns < -0.31) | (returns > 0.45)).any(axis=0))
    jumps = np.zeros(returns.shape, dtype=bool)
    for at in suspects:
        column = returns[:, at]
        jumps[:, at] = ((column < -0.31) | (column > 0.45)) & (
            np.abs(column) > 10 * np.nanmedian(np.abs(column))
        )
    if jumps.any() and np.nanmin(returns) >= -1:
        checks.warn(
            f"{jumps.sum():,} moves in {jumps.any(axis=0).sum():,} assets look like unadjusted splits, first "
            f"{returns[jumps][0]:+.0%} for {_cell(table, jumps)}; they distort means and variances, "
            "so use adjusted prices"
        )
