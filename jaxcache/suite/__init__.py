"""A comparison of policies that others can repeat: `jaxcache benchmark`."""
