"""Exact searches: the hand-over to outer approximation, and branch-and-bound on the device."""
