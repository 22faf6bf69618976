"""Completely positive factorisation: the spectral form's methods, with a rounding of its own."""

from fo_relax.rounding.low_rank.nonnegative import candidates
from fo_relax.routes import Route, spectral

ROUTE = Route(
    methods={name: spectral.ROUTE.methods[name] for name in ("admm", "alternating", "ipm")},
    auto_method=lambda run: "admm",
    rounding=candidates,
)
