"""Kernels for portfolios, regression and classification."""
