"""Factor analysis."""

from fo_relax.methods.low_rank.factor import FactorAdmm
from fo_relax.rounding.low_rank.factor import candidates
from fo_relax.routes import Route

ROUTE = Route(methods={"admm": FactorAdmm}, auto_method=lambda run: "admm", rounding=candidates)
