"""The files of maps, results, regions and models."""
