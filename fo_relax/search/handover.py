"""From a run to outer approximation in the `exact` package, and back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from exact.model import Cut, EngineUnavailableError, Master, Oracle
from exact.search import outer_approximation
from fo_relax.arrays import Array
from fo_relax.errors import UnavailableError
from fo_relax.result import Status
from fo_relax.runtime.run import Run
from fo_relax.search import Engine


class Handover(NamedTuple):
    """A master problem for sign · objective. Its oracle offers the points that it finds to the run."""

    master: Master
    oracle: Oracle
    cuts: Sequence[Cut] = ()
    start: Array | None = None  # The incumbent's indicators.
    centre: Array | None = None  # The relaxation's indicators.
    root: str | None = "in-out"


@dataclass(frozen=True)
class Outer:
    """Outer approximation on one solver, as an engine."""

    prepare: Callable[[Run], Handover]
    solver: str

    def __call__(self, run: Run) -> Status:
        return search(run, self.prepare(run), self.solver)


def outer_engines(prepare: Callable[[Run], Handover]) -> dict[str, Engine]:
    """Return the Gurobi and SCIP engines for a form, given its way of building the master."""
    return {solver: Outer(prepare, solver) for solver in ("gurobi", "scip")}


def search(run: Run, handover: Handover, engine: str, watch: Callable[[float], bool] | None = None) -> Status:
    """Run outer approximation, and report its bound to the run. `watch` sees each bound, and may stop it."""
    sign = run.problem.sign

    def take(bound: float, nodes: int) -> bool:
        # The master may leave out points that are no better than the incumbent.
        run.tighten(sign * (bound if run.objective is None else min(bound, sign * run.objective)))
        run.nodes = nodes
        run.pulse()
        return (watch is not None and watch(bound)) or run.closed or run.stop is not None

    try:
        outcome = outer_approximation(
            **handover._asdict(), engine=engine, gap=run.settings.gap, time_limit=run.remaining, monitor=take
        )
    except EngineUnavailableError as error:
        raise UnavailableError(str(error)) from None
    take(outcome.bound, outcome.nodes)
    if outcome.finished:
        return Status.STALLED  # Unless the gap is closed, which the run decides for itself.
    return run.stop or (Status.TIME_LIMIT if run.remaining < 1 else Status.INTERRUPTED)
