"""From a score for each file to a set that fits."""
