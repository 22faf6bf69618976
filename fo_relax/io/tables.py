"""Tables of numbers from CSV, .npy and .mat files."""

import io
from pathlib import Path

import numpy as np

from fo_relax.errors import InputError
from fo_relax.io.text import read_text
from fo_relax.problems.table import Table


def read_table(path: Path) -> Table:
    """Read a table. Keyword-only arguments marked with `Option` become command-line flags."""
    try:
        if path.suffix == ".npy":
            return Table(np.load(path, allow_pickle=False))
        if path.suffix == ".mat":
            from scipy.io import loadmat

            return Table(next(value for name, value in loadmat(path).items() if not name.startswith("__")))
        import pandas as pd

        text = read_text(path)
        first = pd.to_numeric(pd.Series(text.partition("\n")[0].split(",")), errors="coerce")
        frame = pd.read_csv(io.StringIO(text), header=0 if first.isna().any() else None)
        return Table(frame.to_numpy(dtype=float), tuple(frame.columns) if first.isna().any() else None)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
