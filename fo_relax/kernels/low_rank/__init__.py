"""Kernels for low-rank problems and designs."""
