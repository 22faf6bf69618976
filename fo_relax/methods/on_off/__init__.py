"""Methods for on/off problems."""
