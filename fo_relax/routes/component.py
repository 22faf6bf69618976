"""Sparse PCA and its variants."""

from fo_relax.methods.component import Brauer, Direct, Gershgorin, Plain, SecondOrder, Semidefinite
from fo_relax.rounding.component import candidates
from fo_relax.routes import Route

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
)
