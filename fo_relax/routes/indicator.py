"""On/off problems: any convex cost with indicators, facility location, network design, unit commitment."""

from fo_relax.methods.primal_dual import PrimalDual
from fo_relax.rounding.indicator import candidates
from fo_relax.routes import Route
from fo_relax.search.handover import search
from fo_relax.search.indicator_master import engine_order, prepare

ROUTE = Route(
    methods={"primal-dual": PrimalDual},
    auto_method=lambda run: "primal-dual",
    rounding=candidates,
    engines={
        "gurobi": lambda run: search(run, prepare(run, "gurobi"), "gurobi"),
        "scip": lambda run: search(run, prepare(run, "scip"), "scip"),
    },
    auto_engines=engine_order,
)
