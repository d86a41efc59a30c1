"""Fitting and selecting by the likelihood of field and instrument."""
