"""Searches for low-rank problems and designs."""
