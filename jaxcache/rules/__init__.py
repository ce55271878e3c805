"""Eviction rules, which act on each request."""
