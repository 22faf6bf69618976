"""Binary quadratic problems and maximum cut."""

from fo_relax.methods.burer_monteiro import BurerMonteiro
from fo_relax.rounding.hyperplanes import candidates
from fo_relax.routes import Route

ROUTE = Route(
    methods={"burer-monteiro": BurerMonteiro},
    auto_method=lambda run: "burer-monteiro",
    rounding=candidates,
)
