"""Forms for sparse PCA and its variants."""
