"""OR-Library portfolios: n; n lines `mean sd`; then lines `i j correlation`, 1-based."""

from pathlib import Path
from typing import Any

import numpy as np

from fo_relax.io.formats import pard
from fo_relax.io.formats.tokens import Tokens, is_number
from fo_relax.problems.sparse.portfolio import SparsePortfolio

FAMILY = "portfolio"


def recognises(path: Path, head: list[list[str]]) -> bool:
    shaped = len(head) > 1 and len(head[0]) == 1 and head[0][0].isdecimal() and len(head[1]) == 2
    if not shaped or not all(map(is_number, head[1])) or pard.recognises(path, head):
        return False
    # A table of two columns under a numeric title has no correlations, and goes on for too long.
    return any(len(words) == 3 for words in head) or len(head) <= float(head[0][0]) + 2


def read(path: Path, **options: Any) -> SparsePortfolio:
    tokens = Tokens(path)
    size = tokens.count("the number of assets")
    mean, deviation = tokens.numbers(2 * size, "the means and deviations").reshape(size, 2).T
    if (negative := np.flatnonzero(deviation < 0)).size:
        raise tokens.error("a standard deviation cannot be negative", 2 + 2 * negative[0])
    entries = tokens.numbers(3 * (size * (size + 1) // 2), "the correlations").reshape(-1, 3)
    first, second = tokens.indices(entries, slice(2), size, "asset numbers").T
    tokens.finish()
    wrong = (np.abs(entries[:, 2]) > 1 + 1e-6) | ((first == second) & (entries[:, 2] < 1 - 1e-6))
    if wrong.any():
        cause = "a correlation lies from -1 to 1, and is 1 for an asset with itself"
        raise tokens.error(cause, 1 + 2 * size + 3 * int(wrong.argmax()))
    correlation = np.full((size, size), np.nan)
    correlation[first, second] = correlation[second, first] = entries[:, 2]
    if len(absent := np.argwhere(np.isnan(correlation)) + 1):
        raise tokens.error(f"the correlation of assets {absent[0, 0]} and {absent[0, 1]} is missing")
    return SparsePortfolio(mean, correlation * np.outer(deviation, deviation), **options)
