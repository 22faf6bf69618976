"""Searches for sparse PCA and its variants."""
