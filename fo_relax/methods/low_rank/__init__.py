"""Methods for low-rank problems and designs."""
