"""A policy on a real cache."""
