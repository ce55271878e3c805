"""What policies are measured by: the offline bound, and classic eviction rules."""
