"""Portfolios, regression and classification."""
