"""On/off problems: any convex cost with indicators, facility location, network design, unit commitment."""

from functools import partial

from fo_relax.methods.on_off.primal_dual import PrimalDual
from fo_relax.rounding.on_off.indicator import candidates
from fo_relax.routes import Engine, Route, deferred
from fo_relax.search.handover import Outer
from fo_relax.search.on_off.master import prepare


def _engine(name: str) -> Engine:
    return Outer(partial(prepare, engine=name), name)


ROUTE = Route(
    methods={"primal-dual": PrimalDual, "ipm": deferred("fo_relax.methods.ipm.indicator", "IndicatorIpm")},
    auto_method=lambda run: "primal-dual",
    rounding=candidates,
    engines={name: _engine(name) for name in ("gurobi", "scip")},
)
