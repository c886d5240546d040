"""The multiscale search: excursion sets of a smoothed significance field."""
