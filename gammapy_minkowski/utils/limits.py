"""Limits and levels that several packages share."""

MAX_COUNTS = 10**9  # in one pixel, observed or expected
MAX_PIXELS = 10**9
DETECTION_THRESHOLD = 6.2  # the deviation strength, -log10 p, of 5 sigma
