"""Methods for portfolios, regression and classification."""
