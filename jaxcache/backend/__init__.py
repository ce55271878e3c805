"""What differs by platform, and arithmetic that must not: random bits, exact sums, loops and block sizes."""
