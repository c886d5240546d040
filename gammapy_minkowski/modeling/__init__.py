"""One model of the data: sources, the background and their likelihood."""
