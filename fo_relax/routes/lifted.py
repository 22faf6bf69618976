"""Quadratically constrained problems."""

from dataclasses import replace

from fo_relax.rounding.low_rank.lifted import candidates
from fo_relax.routes import spectral

ROUTE = replace(spectral.ROUTE, rounding=candidates)
