"""The method on sky maps: the only layer that imports Gammapy."""
