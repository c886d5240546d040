"""Test sources and empty skies."""
