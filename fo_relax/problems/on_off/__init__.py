"""On/off problems."""
