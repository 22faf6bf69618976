"""Kernels for on/off problems."""
