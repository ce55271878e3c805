"""An environment in which an outside agent decides what the cache holds."""
