"""Whether the residuals of a model look like noise, on plain arrays."""
