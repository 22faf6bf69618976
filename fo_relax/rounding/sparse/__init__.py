"""Rounding for portfolios, regression and classification."""
