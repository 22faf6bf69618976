"""A result as people read it."""

import numpy as np

from fo_relax.result import Result


def summary(result: Result) -> str:
    """Return the figures, the notes and the solution's non-zeros as plain text."""
    route = " → ".join(filter(None, [result.method, result.engine]))
    lines = [
        f"status     {result.status}",
        f"objective  {'none' if result.objective is None else format(result.objective, '.10g')}",
        f"bound      {result.bound:.10g}",
        f"gap        {result.gap:.4%}",
        f"time       {result.timings.get('total', 0):.2f} s on {result.device} ({route})",
        *(f"note       {note}" for note in result.notes),
    ]
    if result.support is not None and np.ndim(result.x) == 1:
        lines += [f"  {index:>8}  {result.x[index]:.8g}" for index in np.flatnonzero(result.x)]
    return "\n".join(lines)
