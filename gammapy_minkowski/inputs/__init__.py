"""From datasets, maps, masks and known sources to planes."""
