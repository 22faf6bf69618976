"""The methods for the spectral form."""
