"""Rounding for on/off problems."""
