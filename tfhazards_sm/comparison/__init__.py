"""Fits set beside baselines, beside each other, and across groups."""
