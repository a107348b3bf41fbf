"""Labelled and unlabelled image sets, in each layout that is read."""
