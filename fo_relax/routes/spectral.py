"""Matrix completion, and every other problem on the spectral form."""

from fo_relax.methods.spectral.admm import SpectralAdmm
from fo_relax.rounding.spectral import candidates
from fo_relax.routes import Route

ROUTE = Route(
    methods={"admm": SpectralAdmm},
    auto_method=lambda run: "admm",
    rounding=candidates,
)
