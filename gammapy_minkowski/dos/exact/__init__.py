"""Exact counting with a transfer matrix."""
