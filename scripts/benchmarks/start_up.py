"""What a user who runs one command waits for, beside `python -c "import jax"`; and BLAS's threads."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Row

PORT5 = "--k 10 --gamma 6.6667 --return-weight 0 --min-return -0.000282566"
# Prints the median time of a compiled run.
SMALL_RUN = """
import numpy as np, fo_relax as fr
from benchmarks.harness import timed
rng = np.random.default_rng(0)
X = rng.standard_normal((200, 400))
problem = {}
print(timed(lambda: fr.relax(problem)).seconds)
"""
SMALL = {
    "regression, 200 × 400": "fr.SparseRegression(X, X[:, :20].sum(axis=1), k=10, gamma=1.0)",
    "completion, 200 × 200": "fr.MatrixCompletion(np.where(X[:, 200:] > 1, X[:, :3] @ X[:3, :200], np.nan), "
    "rank=3, gamma=80.0)",
    "sparse PCA, 100 features": "fr.SparsePCA.from_data(X[:, :100] + X[:, 1:101], k=10)",
}


def run(quick: bool, data: Path | None) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        # As after an install: byte code is kept, and nothing is set by hand.
        ignored = ("JAX_", "OMP_", "OPENBLAS_", "MKL_", "PYTHONDONTWRITEBYTECODE")
        settings = {name: value for name, value in os.environ.items() if not name.startswith(ignored)}
        settings["FO_RELAX_CACHE"] = folder
        commands = {"--help": ["--help"], "demo": ["demo"]}
        if data is not None:
            file = str(data / "portfolio" / "port5.txt")
            commands = {"--help": ["--help"], "solve port5": ["solve", "portfolio", file, *PORT5.split()]}
        for name, words in commands.items():
            yield _command(name, ["-m", "fo_relax", *words], settings, 2 if quick else 7)
        for name, problem in {} if quick else SMALL.items():
            yield _threads(name, SMALL_RUN.format(problem), settings)


def _seconds(words: list[str], settings: dict[str, str]) -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, *words], env=settings, capture_output=True, check=True)
    return time.perf_counter() - started


def _command(name: str, words: list[str], settings: dict[str, str], repeats: int) -> Row:
    cold = _seconds(words, settings)
    pairs = [(_seconds(words, settings), _seconds(["-c", "import jax"], settings)) for _ in range(repeats)]
    warm, floor = map(statistics.median, zip(*pairs, strict=True))
    return {
        "command": name,
        "cold cache": cold,
        "warm cache": warm,
        "import jax": floor,
        "multiple": warm / floor,
    }


def _threads(name: str, script: str, settings: dict[str, str]) -> Row:
    ours, every = (
        float(
            subprocess.check_output(
                [sys.executable, "-c", script], env=settings | extra, cwd=Path(__file__).parents[1]
            )
        )
        for extra in ({}, {"OPENBLAS_NUM_THREADS": str(os.cpu_count())})
    )
    return {"instance": name, "seconds": ours, "with all BLAS threads": every, "gain": every / ours}
