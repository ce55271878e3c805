"""The types of stored numbers. They are NumPy's or Python's on the host, and JAX's in a run."""

import numpy as np
from jax import Array

Numbers = np.ndarray | Array
Number = float | Numbers
