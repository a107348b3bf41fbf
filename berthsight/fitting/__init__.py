"""Fitting a pose to a reading: one modality for each kind of evidence, and the solver that sums them."""
