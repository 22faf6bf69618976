"""Searches for portfolios, regression and classification."""
