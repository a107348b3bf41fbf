"""Hypothesis verification: cues, symmetric rivals and the probability."""
