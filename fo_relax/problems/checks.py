"""Input checks. Each returns a clean value, or raises one sentence that names the cause."""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from fo_relax.arrays import Array
from fo_relax.errors import InputError


def array(
    name: str,
    value: Any,
    ndim: int | None,
    *,
    missing: bool = False,
    infinite: bool = False,
    by_column: bool = False,
) -> Array:
    """Return a read-only float64 copy. `missing` lets NaN through and `infinite` lets ±inf through."""
    original = value
    if hasattr(value, "toarray"):
        memory(f"{name} as a dense array", 8 * math.prod(value.shape))
        value = value.toarray()
    try:
        if np.iscomplexobj(value):
            raise InputError("it is complex")
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(np.float64), np.nan)
        result = np.array(value, dtype=np.float64, order="F" if by_column else "C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers: {error}") from None
    if ndim == 1 and result.ndim == 2 and 1 in result.shape:
        result = result.ravel()
    if ndim is not None and result.ndim != ndim:
        raise InputError(f"{name} must be {ndim}-dimensional, but has shape {result.shape}")
    if result.size == 0:
        raise InputError(f"{name} is empty")
    if not np.isfinite(result).all():
        for allowed, word, test in ((missing, "NaN", np.isnan), (infinite, "infinite", np.isinf)):
            if not allowed and (found := test(result)).any():
                others = f" and {found.sum() - 1} more" if found.sum() > 1 else ""
                raise InputError(f"{name} is {word}{_place(original, np.argwhere(found)[0])}{others}")
    result.flags.writeable = False
    return result


def _place(original: Any, position: Array) -> str:
    axes = getattr(original, "axes", ())
    labelled = len(axes) == len(position)
    words = [repr(axes[axis][at]) if labelled else str(at) for axis, at in enumerate(position)]
    if len(words) == 2:
        return f" at row {words[0]}, column {words[1]}"
    return f" at entry {', '.join(words)}" if words else ""


def labels(value: Any, axis: int, given: Any = None) -> tuple[str, ...] | None:
    """Return the labels that were given, or else those along one axis of a pandas object."""
    if given is None and len(getattr(value, "axes", ())) > axis:
        given = value.axes[axis]
    if given is not None and len(given) != np.shape(value)[axis]:
        raise InputError(f"there are {len(given)} labels for {np.shape(value)[axis]} items")
    return None if given is None else tuple(str(label) for label in given)


def per_item(name: str, value: Any, size: int, *, infinite: bool = False) -> Array:
    """Return one number for each of `size` items, from a scalar or a vector."""
    result = array(name, value, None, infinite=infinite)
    if result.shape not in ((), (size,)):
        raise InputError(f"{name} must be one number or {size} of them, but has shape {result.shape}")
    return array(name, np.broadcast_to(result, size), 1, infinite=infinite)


def symmetric(name: str, value: Any) -> Array:
    """Return a square matrix that is symmetric up to rounding, made exactly so."""
    matrix = array(name, value, 2)
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} must be square, but is {matrix.shape[0]} × {matrix.shape[1]}")
    difference = np.abs(matrix - matrix.T)
    if difference.max() > 1e-6 * np.abs(matrix).max():
        i, j = np.unravel_index(difference.argmax(), matrix.shape)
        raise InputError(
            f"{name} is not symmetric: entry ({i}, {j}) is {matrix[i, j]:.6g} "
            f"and ({j}, {i}) is {matrix[j, i]:.6g}"
        )
    return array(name, (matrix + matrix.T) / 2, 2)


def count(name: str, value: Any, *, least: int = 1) -> int:
    """Return a whole number that is at least `least`."""
    if not _is_real(value) or not float(value).is_integer() or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def number(name: str, value: Any, *, least: float = -math.inf) -> float:
    """Return a finite number that is at least `least`."""
    if not _is_real(value) or not math.isfinite(value) or value < least:
        limit = f" of at least {least:g}" if math.isfinite(least) else ""
        raise InputError(f"{name} must be a finite number{limit}, not {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return a finite number above zero."""
    if not _is_real(value) or not 0 < value < math.inf:
        raise InputError(f"{name} must be a positive finite number, not {value!r}")
    return float(value)


def _is_real(value: Any) -> bool:
    if getattr(value, "shape", None) == ():
        value = value.item()
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def choice(name: str, value: Any, allowed: Iterable[str]) -> str:
    """Return a value that is one of the allowed words."""
    words = list(allowed)
    if not isinstance(value, str) or value not in words:
        raise InputError(f"{name} must be one of {', '.join(words)}, not {value!r}")
    return value


def memory(what: str, size: float) -> None:
    """Refuse work that needs more bytes than the machine has, before any are taken."""
    if size < 2**28:
        return
    import psutil

    if size > (free := psutil.virtual_memory().available):
        raise InputError(f"{what} needs about {size / 2**30:.3g} GB, but {free / 2**30:.3g} GB are free")


def names(indices: Iterable[Any], labels: Sequence[Any] | None = None, most: int = 8) -> str:
    """List items for a message, by label where there are labels."""
    words = [str(index if labels is None else labels[index]) for index in indices]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def dual(certificate: Any, name: str, shape: tuple[int | None, ...]) -> Array:
    """Return one finite array of a certificate. None in `shape` stands for any length."""
    if name not in certificate:
        raise InputError(f"the certificate has no {name!r}")
    value = np.asarray(certificate[name], dtype=np.float64)
    fits = value.ndim == len(shape) and all(b in (None, a) for a, b in zip(value.shape, shape, strict=True))
    if not fits or not np.isfinite(value).all():
        raise InputError(f"the certificate's {name!r} does not fit this problem")
    return value
