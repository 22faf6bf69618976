"""Rounding for binary quadratic problems and maximum cut."""
