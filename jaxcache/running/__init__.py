"""From checked input to results: one experiment, or batches of them on every device."""
