"""The search for bursts in the events of one run, on plain arrays."""
