"""Five eviction rules from the literature, each in a few lines, beside those that jaxcache ships.

Another script or a command can use them: jaxcache replay LOG --import examples/eviction_rules.py
--policy 'GDSF()' 'Hyperbolic()'.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np

import jaxcache as jc


class GDSF(jc.Rule):
    """Greedy-dual with size and frequency (Cherkasova, 1998): L + requests · value / size.

    L is the priority of the last victim, so files that are no longer requested fall behind.
    """

    def init_shared(self, facts):
        return 0.0

    def on_eviction(self, facts, note, priority):
        return priority

    def init(self, facts):
        return 0.0

    def update(self, facts, note, request):
        return jnp.where(request.hit, note, 0) + request.value / request.size

    def priority(self, facts, note, time):
        return facts.shared + note


class Hyperbolic(jc.Rule):
    """Requests since admission over the time since admission (Blankstein, Sen and Freedman, 2017).

    Its priority reads the time, so the engine compares a sample of the cached files.
    """

    def init(self, facts):
        return {"requests": 0, "admitted": 0}

    def update(self, facts, note, request):
        return {
            "requests": jnp.where(request.hit, note["requests"], 0) + 1,
            "admitted": jnp.where(request.hit, note["admitted"], request.time),
        }

    def priority(self, facts, note, time):
        return note["requests"] / (time - note["admitted"])


class Marker(jc.Rule):
    """The marking algorithm (Fiat and others, 1991), which evicts an unmarked file at random.

    A request marks its file. A new phase begins when the marked files would no longer fit.
    """

    def init_shared(self, facts):
        return {"phase": 1, "marked": 0.0}

    def update_shared(self, facts, note, request):
        phase, marked = facts.shared["phase"], facts.shared["marked"]
        marked += jnp.where(note["phase"] == phase, 0, request.size)
        is_over = marked > facts.capacity
        return {"phase": phase + is_over, "marked": jnp.where(is_over, request.size, marked)}

    def init(self, facts):
        return {"phase": 0, "lot": 0}

    def update(self, facts, note, request):
        return {"phase": facts.shared["phase"], "lot": jax.random.randint(request.key, (), 0, 1024)}

    def priority(self, facts, note, time):
        return 1024 * note["phase"] + note["lot"]


class BlindOracle(jc.Rule):
    """Evict the file whose next request is predicted last (Lykouris and Vassilvitskii, 2018)."""

    def init(self, facts):
        return 0

    def update(self, facts, note, request):
        return request.next

    def priority(self, facts, note, time):
        return -note


class PredictiveMarker(Marker):
    """A marking algorithm that evicts the unmarked file whose next request is predicted last."""

    def update(self, facts, note, request):
        return {"phase": facts.shared["phase"], "lot": request.next}

    def priority(self, facts, note, time):
        wait = jnp.maximum(note["lot"] - time, 1)
        return (note["phase"] == facts.shared["phase"]) + 1 / (1 + jnp.log(wait + 1))


class Scorer(jc.Rule):
    """A small network scores a file by its age and its requests. `jc.tune` trains it."""

    first: jax.Array
    second: jax.Array

    def __init__(self, seed=0):
        random = np.random.default_rng(seed)
        self.first = jnp.asarray(random.normal(0, 0.3, (4, 3)))
        self.second = jnp.asarray(random.normal(0, 0.3, 4))

    def init(self, facts):
        return {"requests": 0, "latest": 0}

    def update(self, facts, note, request):
        return {"requests": note["requests"] + 1, "latest": request.time}

    def priority(self, facts, note, time):
        inputs = jnp.log1p(jnp.array([time - note["latest"], note["requests"], 1]))
        return self.second @ jnp.tanh(self.first @ inputs)


if __name__ == "__main__":
    small = "JAXCACHE_SMALL" in os.environ
    results = jc.sweep(
        policy=[jc.LRU(), jc.LRU(0.1), jc.FIFO(), GDSF(), Hyperbolic(), Marker(), jc.Belady()],
        feedback="full",
        horizon=200 if small else 10_000,
        experiments=2 if small else 8,
    )
    print(jc.to_markdown(results))
