"""Frames and columns, in the dtypes and spellings in which they come."""
