"""Paging with predictions, and six eviction rules from the literature, each in a few lines.

The commands can use these rules too:

    jaxcache replay LOG --import examples/eviction_rules.py --policy 'GDSF()' 'Hyperbolic()'
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import tyro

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
        return {"requests": 0, "admitted": jnp.int32(0)}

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
        return {"phase": 0, "lot": jnp.int32(0)}

    def update(self, facts, note, request):
        return {
            "phase": facts.shared["phase"],
            "lot": jax.random.randint(request.key, (), 0, 1024, jnp.int32),
        }

    def priority(self, facts, note, time):
        return 1024 * note["phase"] + note["lot"]


class BlindOracle(jc.Rule):
    """Evict the file whose next request is predicted last (Lykouris and Vassilvitskii, 2018)."""

    def init(self, facts):
        return jnp.int32(0)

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
        return {"requests": 0, "latest": jnp.int32(0)}

    def update(self, facts, note, request):
        return {"requests": note["requests"] + 1, "latest": request.time}

    def priority(self, facts, note, time):
        inputs = jnp.log1p(jnp.array([time - note["latest"], note["requests"], 1]))
        return self.second @ jnp.tanh(self.first @ inputs)


def main(small: bool = False, out: str = "eviction_rules.png") -> None:
    """Draw the hit ratio against the size of the cache, and against the oracle's accuracy."""
    horizon, experiments = (100, 2) if small else (4_000, 8)
    common = {"feedback": "full", "values": 1, "cost_weight": 0, "skew": 0.8, "files": 1000}
    common |= {"horizon": horizon, "experiments": experiments}
    classic = {"LRU": jc.LRU(), "GDSF": GDSF(), "Hyperbolic": Hyperbolic()}
    by_size = jc.sweep(policy=classic, capacity=[300, 1000, 3000, 10_000], **common)

    advised = {"BlindOracle": BlindOracle(), "PredictiveMarker": PredictiveMarker()}
    advised |= {"Marker": Marker(), "Belady": jc.Belady()}
    scenarios = {
        accuracy: jc.Scenario.zipf(
            1000, 50, skew=0.8, sizes=1, feedback="full", predictions=jc.NoisyOracle(accuracy)
        )
        for accuracy in (0, 0.5, 0.8, 0.9, 0.97, 1)
    }
    paging = jc.sweep(policy=advised, scenario=scenarios, horizon=horizon, experiments=experiments)
    print(jc.to_markdown(paging, "object_hit_ratio"))

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    jc.plots.lines(by_size, "capacity", "object_hit_ratio", ax=left)
    jc.plots.lines(paging, "scenario", "object_hit_ratio", ax=right).set_xlabel("Oracle's accuracy")
    figure.savefig(out)


if __name__ == "__main__":
    tyro.cli(main)
