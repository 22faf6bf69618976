"""D-optimal design."""

from fo_relax.methods.low_rank.design import AlternatingDesign, DesignAdmm
from fo_relax.rounding.low_rank.design import candidates
from fo_relax.routes import Route, deferred
from fo_relax.search.handover import outer_engines
from fo_relax.search.low_rank.design import DesignRelaxer, prepare
from fo_relax.search.tree import tree_engine

ROUTE = Route(
    methods={
        "alternating": AlternatingDesign,
        "admm": DesignAdmm,
        "ipm": deferred("fo_relax.methods.ipm.design", "DesignIpm"),
    },
    auto_method=lambda run: "alternating",
    rounding=candidates,
    engines={"tree": tree_engine(DesignRelaxer), **outer_engines(prepare)},
)
