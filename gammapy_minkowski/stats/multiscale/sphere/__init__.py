"""Smoothing and neighbours on HEALPix pixels."""
