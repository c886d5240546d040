"""The method on plain arrays. Nothing here imports Gammapy."""
