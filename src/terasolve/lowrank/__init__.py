"""Sketches and factorizations."""
