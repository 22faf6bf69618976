"""The few shapes that methods know, each with its dual bound in NumPy float64. No JAX here."""
