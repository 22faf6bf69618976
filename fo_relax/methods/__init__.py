"""First-order methods, and the one driver loop that runs them."""
