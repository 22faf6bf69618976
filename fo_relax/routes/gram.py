"""Sensor location."""

from dataclasses import replace

from fo_relax.rounding.gram import candidates
from fo_relax.routes import spectral

ROUTE = replace(spectral.ROUTE, rounding=candidates)
