"""Distance embeddings and sums of squares."""

from dataclasses import replace

from fo_relax.methods.low_rank.minimum_rank import MinimumRankAdmm
from fo_relax.rounding.low_rank.minimum_rank import candidates
from fo_relax.routes import spectral

ROUTE = replace(
    spectral.ROUTE,
    methods={**spectral.ROUTE.methods, "admm": MinimumRankAdmm},
    auto_method=lambda run: "admm",
    rounding=candidates,
)
