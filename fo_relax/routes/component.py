"""Sparse PCA and its variants."""

from fo_relax.errors import InputError
from fo_relax.methods.component import Brauer, Direct, Gershgorin, Plain, SecondOrder, Semidefinite
from fo_relax.result import Status
from fo_relax.rounding.component import candidates
from fo_relax.routes import Route, deferred
from fo_relax.runtime.run import Run
from fo_relax.search.handover import outer_engines
from fo_relax.search.tree import tree_engine


def _tree(run: Run) -> Status:
    if run.problem.form.disjoint:
        raise InputError("the tree engine does not serve disjoint supports; use gurobi or scip")
    return tree_engine(deferred("fo_relax.search.component_nodes", "ComponentRelaxer"))(run)


ROUTE = Route(
    methods={
        "admm": Semidefinite,
        "second-order": SecondOrder,
        "plain": Plain,
        "circles": Direct,
        "gershgorin": Gershgorin,
        "brauer": Brauer,
    },
    auto_method=lambda run: "admm" if run.problem.form.union.limit <= 256 else "circles",
    rounding=candidates,
    engines={"tree": _tree, **outer_engines(deferred("fo_relax.search.component_master", "prepare"))},
    auto_engines=lambda run: ["gurobi", "scip"] if run.problem.form.disjoint else ["tree"],
)
