"""Sky grids and energy axes."""
