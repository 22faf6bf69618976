"""Quadratically constrained problems."""

from dataclasses import replace

from fo_relax.rounding.lifted import candidates
from fo_relax.routes import spectral

ROUTE = replace(spectral.ROUTE, rounding=candidates)
