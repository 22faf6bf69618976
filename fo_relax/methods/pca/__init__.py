"""Methods for sparse PCA and its variants."""
