"""Methods for binary quadratic problems and maximum cut."""
