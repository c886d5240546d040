"""The fit of a smooth correction to the background, and its error."""
