"""Figures of arrays and frames. matplotlib is imported when the first is drawn."""
