"""What the commands print: progress on standard error, and the result on standard output."""

import argparse
import dataclasses
import json
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from fo_relax.display import summary
from fo_relax.result import Result, Snapshot, Status

# These belong in the run file: they can be as large as the data.
_BULKY = {"problem", "certificate", "cuts", "fixings", "proof", "details", "state", "relaxed", "frontier"}


@contextmanager
def showing_progress(quiet: bool) -> Iterator[Callable[[Snapshot], None] | None]:
    """Give a callback that rewrites one line on a terminal, and adds a plain line now and then to a log."""
    terminal, shown, phase = sys.stderr.isatty(), -math.inf, ""

    def show(now: Snapshot) -> None:
        nonlocal shown, phase
        if now.phase == phase and now.seconds - shown < (0.1 if terminal else 5.0):
            return
        shown, phase = now.seconds, now.phase
        incumbent = "none" if now.objective is None else f"{now.objective:.8g}"
        line = f"{now.seconds:7.1f}s {now.phase:6} bound {now.bound:<13.8g} incumbent {incumbent:<13}"
        line += f" gap {now.gap:.3%}" if math.isfinite(now.gap) else ""
        print(
            f"\r{line}\x1b[K" if terminal else line, end="" if terminal else "\n", file=sys.stderr, flush=True
        )

    try:
        yield None if quiet else show
    finally:
        if terminal and phase:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def plain(value: Any) -> Any:
    """Return a value as JSON can hold it. A number that is not finite becomes null."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    elif dataclasses.is_dataclass(value):
        value = {item.name: getattr(value, item.name) for item in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def add_output_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `deliver` reads."""
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print the result as JSON")
    group.add_argument("--quiet", action="store_true", help="show no progress")


def deliver(result: Result, arguments: argparse.Namespace) -> None:
    """Print a result, and write whatever else the output flags ask for."""
    if not arguments.json:
        print(summary(result))
        return
    names = (item.name for item in dataclasses.fields(result) if item.name not in _BULKY)
    print(
        json.dumps(plain({name: getattr(result, name) for name in names} | result.details), allow_nan=False)
    )


def exit_code(result: Result, command: str) -> int:
    done = result.status == Status.OPTIMAL or (command == "relax" and result.status == Status.RELAXED)
    return 0 if done else {Status.INFEASIBLE: 3, Status.INTERRUPTED: 130}.get(result.status, 4)
