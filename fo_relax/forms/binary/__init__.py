"""Forms for binary quadratic problems and maximum cut."""
