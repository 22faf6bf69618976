"""An independent check of a result, in NumPy float64 and without JAX."""

import math
from dataclasses import dataclass

from fo_relax.forms.proof import proved_bound
from fo_relax.problems.base import Problem
from fo_relax.result import Result, Status, relative_gap


@dataclass(frozen=True)
class Verification:
    """What a result's certificate and incumbent prove, and where the result claims otherwise."""

    bound: float  # Proved here, from the certificate or the proof.
    objective: float | None
    gap: float
    failures: list[str]
    notes: list[str]

    @property
    def ok(self) -> bool:
        return not self.failures

    def __bool__(self) -> bool:
        return self.ok


def verify(problem: Problem, result: Result) -> Verification:
    """Recompute the bound from its dual point, and check the incumbent against the constraints.

    A search that kept no proof cannot be replayed. Its bound is then only checked to be consistent,
    and the notes say so.
    """
    failures: list[str] = []
    notes: list[str] = []
    objective = _incumbent(problem, result, failures)
    bound = _bound(problem, result, failures)

    def passes(first: float, second: float) -> bool:
        size = abs(second) if math.isfinite(second) else 0.0
        # Where the objective is small beside the data, the slack must stay small beside the gap.
        slack = 1e-9 * size + min(1e-9 * problem.scale, 1e-5 * max(size, 1e-6 * problem.scale))
        return not problem.sign * first <= problem.sign * second + slack

    searched = result.engine is not None and result.proof is None
    claimed = result.relaxation_bound if searched else result.bound
    if passes(claimed, bound):
        failures.append(f"the bound is given as {claimed:.12g}, but the certificate proves {bound:.12g}")
    elif passes(result.bound, bound):
        notes.append(
            f"the bound beyond {bound:.10g} rests on the {result.engine} search, which kept no proof"
        )
    if objective is not None and passes(result.bound, objective):
        failures.append(f"the bound {result.bound:.12g} passes the feasible value {objective:.12g}")

    gap = relative_gap(problem, objective, result.bound)
    if not math.isclose(gap, result.gap, rel_tol=1e-6, abs_tol=1e-8):
        failures.append(f"the gap is given as {result.gap:.3g}, but is {gap:.3g}")
    if result.status == Status.OPTIMAL and not gap <= result.target_gap + 1e-8:
        failures.append(f"the status is optimal, but the gap is {gap:.3g}")
    if result.status == Status.INFEASIBLE and problem.sign * result.bound != math.inf:
        failures.append("the status is infeasible, but the bound does not show it")
    return Verification(bound, objective, relative_gap(problem, objective, bound), failures, notes)


def _incumbent(problem: Problem, result: Result, failures: list[str]) -> float | None:
    if result.x is None:
        if result.objective is not None:
            failures.append("there is an objective but no incumbent")
        return None
    try:
        failures += problem.violations(result.x)
        objective = problem.objective(result.x)
    except (ValueError, IndexError) as error:
        failures.append(f"the incumbent does not fit this problem: {error}")
        return None
    given = math.nan if result.objective is None else result.objective
    if not math.isclose(objective, given, rel_tol=1e-9, abs_tol=1e-12 * problem.scale):
        failures.append(f"the objective is given as {given:.12g}, but is {objective:.12g}")
    return objective


def _bound(problem: Problem, result: Result, failures: list[str]) -> float:
    sign, bound = problem.sign, -problem.sign * math.inf
    try:
        if result.certificate:
            bound = problem.bound(result.certificate)
        if result.proof is not None:
            branching = problem.branching(result.certificate)  # type: ignore[attr-defined]
            bound = sign * max(sign * bound, proved_bound(branching, result.proof))
    except (ValueError, KeyError, IndexError, AttributeError) as error:
        failures.append(f"the certificate does not hold: {error}")
    return bound
