"""An eviction rule that finds out for itself what foretells a request."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxcache.rules.rule import Request, Rule, RuleFacts

# In so many requests, counts fade by a factor of e.
_SPANS = np.array([64, 1024, 16_384, 262_144], np.float32)
_BINS = 24  # Bin b has the ages from 2ᵇ to 2ᵇ⁺¹ − 1 requests. Older files have only their counts.
_MEMORY = 1000  # The requests over which the shared estimates fade.
_AHEAD = 0.25  # A priority looks ahead by this share of a typical stay in the cache,
_PAYBACK = 0.5  # and an admission must repay its cost within this share.
_LEAST_WEIGHT = 1e-4  # So that a span can come back.
_LEAST_HITS = 0.01  # So that an age can come back.

_WIDTHS = 2 ** np.arange(_BINS, dtype=np.float32)[None]
_PACE = 1 / (_MEMORY + _WIDTHS)

BySpan = Float[Array, " spans"]
ByAge = Float[Array, "2 bins"]  # For files that were requested once, and more often.


class Note(NamedTuple):
    counts: BySpan  # The file's requests after its first, as they had faded at the `latest`.
    latest: Scalar  # 0 before its first request.
    kind: Scalar  # 0 if it was requested once, and 1 if more often.
    worth: Scalar  # Its value for each unit of size.

    def faded(self, time: Scalar) -> BySpan:
        return self.counts * jnp.exp((self.latest - time).astype(jnp.float32) * (1 / _SPANS))


class Ages(NamedTuple):
    """How often files of each kind and age are requested."""

    waiting: ByAge  # About how many files there are.
    hits: ByAge  # Running means of their requests,
    exposure: ByAge  # and of their number.
    gain: ByAge  # The sums of those two, from each age to the best age at which to give a file up.
    cost: ByAge

    def after(self, returns: Array, new_kind: Scalar, credit: Scalar, ahead: Scalar) -> "Ages":
        """One request later. `returns` marks the kind and age that its file had."""
        leaving = self.waiting * (1 / _WIDTHS)
        requested = jnp.arange(2)[:, None] == new_kind
        arriving = jnp.concatenate([requested.astype(jnp.float32), leaving[:, :-1]], axis=1)
        waiting = self.waiting + arriving - leaving - returns
        exposed = jnp.maximum(waiting, 0) + returns * _WIDTHS / 2  # It waited for half of its bin.
        hits = self.hits + _PACE * (returns * credit - self.hits)
        exposure = self.exposure + _PACE * (exposed - self.exposure)

        # One step towards the Gittins index: wait for the next age if that pays better.
        gain, cost = hits + _LEAST_HITS * _PACE, exposure + 1
        later_gain, later_cost = (jnp.pad(each[:, 1:], ((0, 0), (0, 1))) for each in self[-2:])
        waits = (later_gain * cost > gain * later_cost) | (ahead > _WIDTHS)
        return Ages(waiting, hits, exposure, gain + waits * later_gain, cost + waits * later_cost)


class Shared(NamedTuple):
    weights: BySpan  # Each span's share of the requests,
    mass: BySpan  # and its counts over all files.
    ages: Ages
    stay: Scalar  # How long the cached files have been held on average, by Little's law.


class AdaptiveEviction(Rule):
    """The rule to use. It learns what foretells a request, and so needs no setting.

    A file's priority is its chance of a request, times its value for each unit of size. That chance
    has two parts. One is the file's own counts, which fade at four speeds. The other is how often
    files of its age have been requested, which finds loops and delayed returns. Online EM credits
    each request to the parts that foretold it. A newcomer replaces a file only if it is expected to
    earn more, after what its admission costs.

    It keeps 28 bytes for every file that it has ever seen, where S3-FIFO and ARC forget. It is a
    heuristic, with no guarantee.

    Example:
        >>> import jaxcache as jc
        >>> loop = jc.read_log(list(range(100)) * 20).scenario(100, capacity=50)
        >>> rules = jc.LRU(), jc.AdaptiveEviction()
        >>> [round(float(jc.simulate(loop, rule, None, 1).efficiency[0]), 1) for rule in rules]
        [0.0, 0.5]
    """

    sample: ClassVar[int] = 32

    def init(self, facts: RuleFacts) -> Note:
        return Note(jnp.zeros(len(_SPANS), jnp.float32), jnp.int32(0), jnp.int32(0), jnp.zeros(()))

    def init_shared(self, facts: RuleFacts) -> Shared:
        zeros, ones = jnp.zeros((2, _BINS), jnp.float32), jnp.ones(len(_SPANS), jnp.float32)
        ages = Ages(zeros, zeros, zeros, gain=zeros, cost=zeros + 1)
        return Shared(ones / len(_SPANS), ones, ages, jnp.float32(0))

    def update_shared(self, facts: RuleFacts, note: Note, request: Request) -> Shared:
        weights, mass, ages, stay = facts.shared
        is_known = note.latest > 0
        age = jnp.where(is_known, _bin(request.time - note.latest), _BINS)
        hits = _at(ages.hits + _LEAST_HITS * _PACE, note.kind, age)
        by_age = hits / (_at(ages.exposure, note.kind, age) + 1)
        by_span = weights * note.faded(request.time) / mass
        total = by_age + sum(by_span) + 1e-30

        pace = 1 / jnp.minimum(_MEMORY, request.time.astype(jnp.float32) + 20)
        returns = (jnp.arange(2)[:, None] == note.kind) & (jnp.arange(_BINS)[None] == age)
        return Shared(
            weights=weights + pace * (by_span / total + _LEAST_WEIGHT - weights),
            mass=jnp.maximum(mass * (1 - 1 / _SPANS) + is_known, 1),
            ages=ages.after(returns, is_known, by_age / total, _AHEAD * (stay + 1)),
            stay=stay + 1,
        )

    def update(self, facts: RuleFacts, note: Note, request: Request) -> Note:
        # A first request says only that the file exists, and its age tells the rest.
        kind = (note.latest > 0).astype(jnp.int32)
        counts = note.faded(request.time) + kind
        return Note(counts, request.time, kind, request.value / request.size)

    def priority(self, facts: RuleFacts, note: Note, time: Scalar) -> Scalar:
        weights, mass, ages, stay = facts.shared
        by_age = _at(ages.gain / ages.cost, note.kind, _bin(time - note.latest + 1))
        # What a short span foretells is over before a stay is.
        per_count = weights / mass * _SPANS / (_SPANS + _AHEAD * stay)
        return note.worth * (by_age + sum(per_count * note.faded(time)))

    def admit(self, facts: RuleFacts, note: Note, request: Request) -> Scalar:
        earned = self.priority(facts, note, request.time) * facts.shared.stay
        return earned >= request.admission_cost / request.size

    def replaces(self, facts: RuleFacts, note: Note, victim: Note, request: Request) -> Scalar:
        new, old = (self.priority(facts, each, request.time) for each in (note, victim))
        return (new - old) * _PAYBACK * facts.shared.stay > request.admission_cost / request.size

    def on_eviction(self, facts: RuleFacts, note: Note, priority: Scalar) -> Shared:
        held = facts.held.astype(jnp.float32)
        return facts.shared._replace(stay=facts.shared.stay * (1 - 1 / (held + 1)))


def _bin(age: Scalar) -> Scalar:
    return 31 - jax.lax.clz(age)


def _at(table: ByAge, kind: Scalar, age: Scalar) -> Scalar:
    """An entry, or 0 past the last bin."""
    entry = table.at[kind, jnp.minimum(age, _BINS - 1)].get(mode="promise_in_bounds")
    return jnp.where(age < _BINS, entry, 0)
