"""The flux that a search finds half of the time, on plain arrays."""
