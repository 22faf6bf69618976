"""Portfolios, regression and classification."""

from fo_relax.methods.admm import Admm
from fo_relax.methods.proximal import ProximalGradient
from fo_relax.rounding.sparse import candidates
from fo_relax.routes import Route, deferred
from fo_relax.search.handover import outer_engines
from fo_relax.search.sparse_master import prepare
from fo_relax.search.sparse_nodes import SparseRelaxer
from fo_relax.search.tree import tree_engine

ROUTE = Route(
    methods={
        "admm": Admm,
        "proximal": ProximalGradient,
        "subgradient": deferred("fo_relax.methods.subgradient", "Subgradient"),
        "ipm": deferred("fo_relax.methods.ipm.sparse", "SparseIpm"),
        "sharded": deferred("fo_relax.methods.sharded", "Sharded"),
    },
    auto_method=lambda run: "admm",
    rounding=candidates,
    engines={"tree": tree_engine(SparseRelaxer), **outer_engines(prepare)},
)
