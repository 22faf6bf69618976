"""Biq Mac's sparse matrices: one triangle of a symmetric Q, whose off-diagonal entries count twice.

A file does not say whether x'Qx is minimised or maximised; `maximize` does.
"""

from pathlib import Path
from typing import Any

from fo_relax.io.formats.triplets import accepts, holds_matrix, read_symmetric
from fo_relax.problems.binary.binary_quadratic import BinaryQuadratic

FAMILY = "binary-quadratic"


def recognises(path: Path, head: list[list[str]]) -> bool:
    return accepts(path, head) and holds_matrix(path)


def read(path: Path, **options: Any) -> BinaryQuadratic:
    matrix = read_symmetric(path, "variable")
    options.setdefault("labels", range(1, matrix.shape[0] + 1))
    return BinaryQuadratic(matrix, **options)
