"""Bands, the bootstrap, rank diagnostics and residuals."""
