"""Wavelets, thresholding, and the compressed operator."""
