"""Rounding for sparse PCA and its variants."""
