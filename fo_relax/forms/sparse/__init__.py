"""Forms for portfolios, regression and classification."""
