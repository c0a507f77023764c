"""Spellings of numbers, spans, clock times and dates, for files and formulas alike."""
