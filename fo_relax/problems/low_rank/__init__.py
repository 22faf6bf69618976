"""Low-rank problems and designs."""
