"""Fits of point sources at given positions."""
