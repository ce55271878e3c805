"""Files that are written whole, carry a format, and say what made them."""
