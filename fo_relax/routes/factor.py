"""Factor analysis."""

from fo_relax.methods.factor import FactorAdmm
from fo_relax.rounding.factor import candidates
from fo_relax.routes import Route

ROUTE = Route(methods={"admm": FactorAdmm}, auto_method=lambda run: "admm", rounding=candidates)
