"""Forms for on/off problems."""
