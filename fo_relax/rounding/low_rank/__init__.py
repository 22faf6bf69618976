"""Rounding for low-rank problems and designs."""
