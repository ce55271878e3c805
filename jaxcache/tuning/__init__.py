"""Gradients of the exact simulator, and a search that follows them. `jc.objective` and `jc.tune` are the way in."""

from jaxcache.tuning.free import constrain, unconstrain
from jaxcache.tuning.objective import gradient
from jaxcache.tuning.tuned import Tuned

__all__ = ["Tuned", "constrain", "gradient", "unconstrain"]
