"""Timing fo-relax beside its peers."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

Row = dict[str, Any]


class Timed(NamedTuple):
    """`first` includes compilation; `seconds` is the median of the later calls."""

    first: float
    seconds: float
    result: Any


class Peer(NamedTuple):
    """A peer that did not reach the accuracy counts as taking the time that it was given, or more."""

    seconds: float
    reached: bool


def timed(call: Callable[[], Any], budget: float = 1.0) -> Timed:
    """Call once to compile, and then up to 25 times or for `budget` seconds."""
    times: list[float] = []
    while len(times) < 2 or (len(times) < 26 and sum(times[1:]) < budget):
        started = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - started)
    return Timed(times[0], statistics.median(times[1:]), result)


def compared(instance: str, ours: Timed, peers: dict[str, Peer]) -> Row:
    """Return a row whose `ratio` is the fastest peer's time over ours; `at_least` marks a lower bound."""
    finished = [peer.seconds for peer in peers.values() if peer.reached]
    fastest = min(finished or [peer.seconds for peer in peers.values()])
    shown = {name: f"{'' if peer.reached else '>'}{peer.seconds:.3g}" for name, peer in peers.items()}
    row = {"instance": instance, "first call": ours.first, "seconds": ours.seconds}
    iterations = {"iterations": getattr(ours.result, "iterations", None)}
    return row | iterations | shown | {"ratio": fastest / ours.seconds, "at_least": not finished}
