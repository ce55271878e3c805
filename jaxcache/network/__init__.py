"""Several caches whose coverage overlaps, on the same engine as one."""

from jaxcache.network import baseline, validation, world  # noqa: F401  They register a network with the engine.
from jaxcache.network.coordinated import Coordinated
from jaxcache.network.independent import Independent
from jaxcache.network.joint import JointPolicy
from jaxcache.network.scenario import Network

__all__ = ["Coordinated", "Independent", "JointPolicy", "Network"]
