"""The search for bursts in the events of runs, and its result."""
