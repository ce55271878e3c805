"""Where requests come from: drawn by a popularity, or replayed."""
