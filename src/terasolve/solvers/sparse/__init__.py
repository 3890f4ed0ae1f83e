"""Bounds, and penalties that are not quadratic."""
