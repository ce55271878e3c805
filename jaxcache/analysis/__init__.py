"""From results to means, intervals and tables."""
