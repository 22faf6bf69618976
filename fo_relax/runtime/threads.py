"""Keeping the thread pools of NumPy, SciPy and XLA out of each other's way.

NumPy and SciPy each bring an OpenBLAS, whose threads spin for a while after every call. On small
matrices they gain nothing, and take the cores from the pool that is needed next.
"""

import dataclasses
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

# From this many numbers in one argument, BLAS keeps all its threads.
_LARGE = 2**20
_CHOSEN = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

_lock = threading.Lock()
_limits: list[Any] = []


@contextmanager
def one_pool(subject: Any) -> Iterator[None]:
    """Hold BLAS to one thread for work on a small problem or matrix, unless the user has chosen a number."""
    if any(name in os.environ for name in _CHOSEN) or _size(subject) >= _LARGE:
        yield
        return
    # The limit is the whole process's, so of several runs in threads only the last to end lifts it.
    with _lock:
        _limits.append(None if _limits else _pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


@cache
def _pools() -> Any:
    import scipy.linalg  # noqa: F401  Its OpenBLAS, which JAX calls too, must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _size(value: Any) -> int:
    if dataclasses.is_dataclass(value):
        return max(_size(getattr(value, item.name)) for item in dataclasses.fields(value) if item.init)
    return int(np.prod(getattr(value, "shape", ()), dtype=float))
