"""Fit a model's fields to data."""
