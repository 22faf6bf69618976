"""Searches for on/off problems."""
