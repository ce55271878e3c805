"""Gradients of the exact simulator, and a search that follows them.

`jc.objective` and `jc.tune` are the way in. From the bottom up:

- parameters.py: which of a policy's numbers may move, and on what scale.
- metrics.py: the number that is improved.
- trials.py: the scenarios of a search, and its batches of runs.
- estimators.py: three estimates of the gradient. objective.py gives them to `jax.grad`.
- search.py: the optimiser's loop. snapshot.py lets it go on after a kill.
- tune.py: checks the input, runs the search and scores its answer.
- tuned.py: the result and its files. plot.py draws it.
"""

from jaxcache.tuning.objective import gradient
from jaxcache.tuning.parameters import constrain, unconstrain
from jaxcache.tuning.tuned import Tuned

__all__ = ["Tuned", "constrain", "gradient", "unconstrain"]
