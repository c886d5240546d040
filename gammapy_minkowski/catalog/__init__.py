"""Detections, their shapes and sources, and the tables that list them."""
