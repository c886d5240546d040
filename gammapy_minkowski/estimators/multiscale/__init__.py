"""The search at all scales, and its result."""
