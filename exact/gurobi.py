"""The master on Gurobi, with cuts added from its callback."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import gurobipy as gp
import numpy as np
from gurobipy import GRB

from exact.model import EngineUnavailableError
from exact.search import Row, Search


@contextmanager
def licensed_model() -> Iterator[gp.Model]:
    """Open a silent model, and report a missing or too small licence as `EngineUnavailableError`."""
    try:
        environment = gp.Env(params={"OutputFlag": 0})
    except gp.GurobiError as error:
        raise EngineUnavailableError(f"Gurobi has no usable licence ({error})") from None
    try:
        with environment, gp.Model(env=environment) as model:
            yield model
    except gp.GurobiError as error:
        if error.errno == GRB.Error.SIZE_LIMIT_EXCEEDED:
            raise EngineUnavailableError("the model is larger than this Gurobi licence allows") from None
        raise


def check(variables: int, rows: int) -> None:
    """Fail before any work is done if the licence does not cover a model of this size."""
    with licensed_model() as model:
        # The bundled licence stops at 2,000 of each; a full one has no limit.
        first = model.addVars(min(variables, 2001))[0]
        for _ in range(min(rows, 2001)):
            model.addLConstr(first, GRB.GREATER_EQUAL, 0.0)
        model.optimize()


def run(search: Search, time_limit: float) -> tuple[float, int, bool]:
    """Search, and return the scaled bound, the number of nodes, and whether it was cut short."""
    with licensed_model() as model:
        master, size = search.master, search.master.indicators
        kinds = np.where(np.arange(len(search.cost)) < size, GRB.BINARY, GRB.CONTINUOUS)
        vector = model.addMVar(len(search.cost), search.lower, search.upper, search.cost, kinds)
        variables, rows = vector.tolist(), search.matrix
        equal = master.row_lower == master.row_upper
        for sense, side, chosen in (
            ("=", master.row_lower, equal),
            (">", master.row_lower, ~equal & np.isfinite(master.row_lower)),
            ("<", master.row_upper, ~equal & np.isfinite(master.row_upper)),
        ):
            if chosen.any():
                model.addMConstr(rows[chosen], variables[: rows.shape[1]], sense, side[chosen])

        def left(row: Row) -> gp.LinExpr:
            return gp.LinExpr(row.values.tolist(), [variables[column] for column in row.columns])

        for row in search.rows:
            model.addLConstr(left(row), GRB.GREATER_EQUAL, row.lower)
        if search.start is not None:
            costs = search.block_costs(search.start, search.evaluate(search.start).cuts)
            if rows.shape[1] > len(master.cost):
                costs[:] = GRB.UNDEFINED  # The rows may ask for more; Gurobi then completes the start.
            vector.Start = np.r_[search.start, np.full(len(master.cost) - size, GRB.UNDEFINED), costs]
        model.Params.LazyConstraints = int(len(master.floors) > 0)
        model.Params.MIPGap = 0.5 * search.gap
        model.Params.MIPGapAbs = 0.0
        model.Params.IntFeasTol = 1e-7
        model.Params.TimeLimit = min(time_limit, GRB.INFINITY)
        failures: list[BaseException] = []
        closed = False

        def callback(_: gp.Model, where: int) -> None:
            nonlocal closed
            # Gurobi swallows an exception here, and could then still report an optimum.
            try:
                if where == GRB.Callback.MIPSOL and not len(master.floors):
                    search.evaluate(np.round(model.cbGetSolution(variables[:size])) + 0.0)
                elif where == GRB.Callback.MIPSOL:
                    for row in search.separate(np.array(model.cbGetSolution(variables))):
                        model.cbLazy(left(row), GRB.GREATER_EQUAL, row.lower)
                elif where == GRB.Callback.MIP:
                    bound = _finite(model.cbGet(GRB.Callback.MIP_OBJBND))
                    if search.report(bound, int(model.cbGet(GRB.Callback.MIP_NODCNT))):
                        closed = True
                        model.terminate()
            except BaseException as error:
                failures.append(error)
                model.terminate()

        model.optimize(callback)
        if failures:
            raise failures[0]
        if model.Status == GRB.INTERRUPTED and not closed:
            search.stopped = True  # Gurobi took the Ctrl-C itself.
        if model.Status == GRB.INFEASIBLE:
            return math.inf, int(model.NodeCount), False
        trusted = model.Status in (GRB.OPTIMAL, GRB.TIME_LIMIT, GRB.INTERRUPTED)
        bound = _finite(model.ObjBound) if trusted else -math.inf
        return bound, int(model.NodeCount), model.Status == GRB.TIME_LIMIT


def _finite(value: float) -> float:
    """Gurobi's infinities mean that it has no bound yet."""
    return value if abs(value) < GRB.INFINITY else -math.inf
