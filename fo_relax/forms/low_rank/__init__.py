"""Forms for low-rank problems and designs."""
