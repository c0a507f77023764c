"""Simulated calls, and a reader for the real "Anonymous Bank" calls."""

from tfhazards_sm.datasets.bank import load_anonymous_bank
from tfhazards_sm.datasets.simulate import simulate_calls, simulate_from_hazard, true_hazard

__all__ = ["load_anonymous_bank", "simulate_calls", "simulate_from_hazard", "true_hazard"]
