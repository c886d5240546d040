"""The sliding-window estimator of Klatt & Mecke, and its result."""
