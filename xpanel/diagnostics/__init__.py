"""Looking at a panel, or at a fit, rather than estimating."""
