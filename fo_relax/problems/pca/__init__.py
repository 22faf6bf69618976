"""Sparse PCA and its variants."""
