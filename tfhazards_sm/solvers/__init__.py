"""Estimators from arrays to arrays, free of pandas and statsmodels."""
