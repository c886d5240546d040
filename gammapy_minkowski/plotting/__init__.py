"""Draws maps, tables and curves. It is handed data, never a result class."""
