"""The methods on plain arrays. Nothing here imports Gammapy."""
