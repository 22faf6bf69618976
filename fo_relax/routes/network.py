"""Network design with too many flows to hold. No exact search would get past its root."""

from fo_relax.methods.on_off.potentials import Potentials
from fo_relax.rounding.on_off.network import candidates
from fo_relax.routes import Route

ROUTE = Route(methods={"potentials": Potentials}, auto_method=lambda run: "potentials", rounding=candidates)
