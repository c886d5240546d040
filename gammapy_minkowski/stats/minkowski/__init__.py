"""The sliding-window scan of Klatt & Mecke."""
