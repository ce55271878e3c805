"""What policies are compared with, beside each other: the offline bound, and classic eviction rules."""
