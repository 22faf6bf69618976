"""`relax` and `solve`: the steps from a problem to a result."""

from collections.abc import Callable

from fo_relax.errors import InputError, UnavailableError
from fo_relax.methods.driver import drive
from fo_relax.problems import checks
from fo_relax.problems.base import Problem
from fo_relax.problems.identity import same_problem
from fo_relax.result import Result, Snapshot, Status
from fo_relax.routes import Route, route_for
from fo_relax.runtime.backend import Backend
from fo_relax.runtime.run import Run, Settings


def relax(
    problem: Problem,
    *,
    method: str = "auto",
    tol: float = 1e-4,
    gap: float = 1e-4,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    rounding: str = "quick",
    warm_start: Result | None = None,
    device: str = "auto",
    precision: str = "auto",
    seed: int = 0,
    progress: Callable[[Snapshot], None] | None = None,
) -> Result:
    """Bound a problem by its convex relaxation, and round that to an incumbent.

    Args:
        method: "auto", or one of the methods that serve this family.
        tol: the relative accuracy to which the relaxation is solved.
        gap: the relative gap between incumbent and bound that counts as optimal.
        time_limit: seconds, compilation included.
        max_iterations: a limit on the method's iterations.
        rounding: "quick", "thorough", or "none" for the bound alone.
        warm_start: an earlier result for the same problem, to carry on from.
        device: "auto", "cpu" or "gpu".
        precision: "auto", "float32" or "float64", for the iterations. Bounds are always float64.
        seed: for randomised starts and rounding.
        progress: called whenever the bound or the incumbent improves.
    """
    settings = Settings(
        tol=tol,
        gap=gap,
        time_limit=time_limit,
        max_iterations=max_iterations,
        rounding=rounding,
        seed=seed,
        progress=progress,
    )
    run = _begin(problem, settings, Backend(device, precision), warm_start)
    with run.backend.active(), run.catching_interrupts():
        return run.result(_relax_and_round(run, method, share=0.9))


def solve(
    problem: Problem,
    *,
    engine: str = "auto",
    gap: float = 1e-4,
    time_limit: float | None = None,
    warm_start: Result | None = None,
    method: str = "auto",
    tol: float | None = None,
    proof: bool = False,
    device: str = "auto",
    precision: str = "auto",
    seed: int = 0,
    progress: Callable[[Snapshot], None] | None = None,
) -> Result:
    """Relax, round, and then search until the gap is closed.

    Args:
        engine: "auto", "tree", "gurobi" or "scip".
        warm_start: a result for the same problem. Its relaxation is not repeated.
        tol: the accuracy of the root relaxation; by default half of `gap`, within 1e-7 and 1e-4.
        proof: keep the leaves of the tree engine, so that `verify` can check the whole search.

    The other arguments are those of `relax`.
    """
    tol = min(max(checks.number("gap", gap, least=0) / 2, 1e-7), 1e-4) if tol is None else tol
    settings = Settings(
        tol=tol,
        gap=gap,
        time_limit=time_limit,
        rounding="thorough",
        seed=seed,
        proof=proof,
        progress=progress,
    )
    run = _begin(problem, settings, Backend(device, precision), warm_start)
    with run.backend.active(), run.catching_interrupts():
        route = route_for(problem)
        engines = _engines(run, route, engine)
        if not run.certificate:
            _relax_and_round(run, method, share=0.5 if engines else 0.9)
        elif not run.closed and not run.frontier:
            _round(run, route)
        return run.result(_search(run, route, engines))


def _begin(problem: Problem, settings: Settings, backend: Backend, warm_start: Result | None) -> Run:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be one of fo_relax's problems, not {type(problem).__name__}")
    run = Run(problem, settings, backend)
    if warm_start is None:
        return run
    if not isinstance(warm_start, Result):
        raise InputError(f"warm_start must be a Result, not {type(warm_start).__name__}")
    if not same_problem(problem, warm_start.problem):
        raise InputError("warm_start comes from a different problem; leave it out, or relax this one first")
    run.method, run.state, run.relaxed = warm_start.method, warm_start.state, warm_start.relaxed
    run.frontier = warm_start.frontier
    if warm_start.certificate:
        run.certify(warm_start.certificate)
    if warm_start.x is not None:
        run.offer(warm_start.x)
    return run


def _relax_and_round(run: Run, method: str, share: float) -> Status:
    with run.phase("relax"):
        route = route_for(run.problem)
        if checks.choice("method", method, ["auto", *route.methods]) == "auto":
            method = route.auto_method(run)
        if run.method != method:
            run.method, run.state = method, {}
        status = drive(route.methods[method], run, share)
    _round(run, route)
    return Status.INTERRUPTED if run.interrupted else status


def _round(run: Run, route: Route) -> None:
    if run.settings.rounding == "none" or run.closed:
        return
    with run.phase("round"):
        for point in route.rounding(run):
            run.offer(point)
            if run.closed or run.stop:
                break
    run.pulse()


def _engines(run: Run, route: Route, engine: str) -> list[str]:
    checks.choice("engine", engine, ("auto", "tree", "gurobi", "scip"))
    if run.settings.proof:
        if engine not in ("auto", "tree") or "tree" not in route.engines:
            raise InputError("only the tree engine keeps a proof, on the families that it serves")
        return ["tree"]
    if engine == "auto":
        return list(route.engines) if route.auto_engines is None else route.auto_engines(run)
    if route.engines and engine not in route.engines:
        family, served = run.problem.family, " or ".join(route.engines)
        raise InputError(f"engine {engine!r} does not serve {family} problems; use {served}")
    return [engine] if route.engines else []


def _search(run: Run, route: Route, engines: list[str]) -> Status:
    if run.closed or run.stop:
        return run.stop or Status.OPTIMAL
    for engine in engines:
        run.engine = engine
        try:
            with run.phase("search"):
                return route.engines[engine](run)
        except UnavailableError as error:
            if engine == engines[-1]:
                raise
            run.notes.append(f"{error}; falling back to {engines[engines.index(engine) + 1]}")
    run.notes.append("no exact search serves this problem; the gap is the relaxation's")
    return Status.RELAXED
