"""From detections to sources: seed, deblend, measure, and tabulate."""
