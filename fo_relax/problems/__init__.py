"""One small file per family: its data, checks, objective and the form that it reduces to."""
