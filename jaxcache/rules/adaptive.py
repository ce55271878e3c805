"""An eviction rule that finds out for itself what foretells a request."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxcache.backend.arrays import Numbers
from jaxcache.rules.rule import Request, Rule, RuleFacts

_SPANS = (2**18, 2**14, 2**10, 2**6)  # In so many requests, counts fade by a factor of e.
_BINS = 32  # Bin b has the ages from 2ᵇ to 2ᵇ⁺¹ − 1 requests.
_MEMORY = 1000  # The requests over which the shared estimates fade.
_AHEAD = 0.25  # A priority looks ahead by this share of a typical stay in the cache,
_PAYBACK = 0.5  # and an admission must repay its cost within this share.
_LEAST_WEIGHT = 1e-4  # So that a span can come back.
_LEAST_HITS = 0.01  # So that an age can come back.

# A table by age has the bins of files that were requested once, and then those of the others.
_PLACES = np.arange(2 * _BINS, dtype=np.int32)
_WIDTHS = (2.0 ** (_PLACES % _BINS)).astype(np.float32)
_PACE = 1 / (_MEMORY + _WIDTHS)

BySpan = Float[Array, " spans"]
ByAge = Float[Array, " places"]


class Note(NamedTuple):
    counts: BySpan  # The file's requests after its first, as they had faded at the `latest`.
    latest: Scalar  # 0 before its first request.
    kind: Scalar  # 0 if it was requested once, and 1 if more often.
    worth: Scalar  # Its value for each unit of size.

    def faded(self, time: Scalar) -> list[Scalar]:
        """Each span is a sixteenth of the last, so squaring spares the dear exponentials."""
        kept = jnp.maximum(1 - (time - self.latest).astype(jnp.float32) / (16 * _SPANS[0]), 0)
        counts = []
        for count in self.counts:
            kept = kept**16
            counts.append(kept * count)
        return counts

    def place(self, age: Scalar) -> Scalar:
        """The file's entry in a table by age. A float's exponent is the bin."""
        exponent = jax.lax.bitcast_convert_type(age.astype(jnp.float32), jnp.int32) >> 23
        return self.kind * _BINS + exponent - 127


class Ages(NamedTuple):
    """How often files of each kind and age are requested."""

    waiting: ByAge  # About how many files there are.
    hits: ByAge  # Running means of their requests,
    exposure: ByAge  # and of their number.
    gain: ByAge  # The sums of those two, from each age to the best age at which to give a file up.
    cost: ByAge

    def after(self, left: Scalar, entered: Scalar, credit: Scalar, ahead: Scalar) -> "Ages":
        """One request later, whose file has `left` one place and `entered` another."""
        returns = left == _PLACES
        leaving = self.waiting * (1 / _WIDTHS)
        arriving = jnp.where(_WIDTHS == 1, entered == _PLACES, jnp.pad(leaving[:-1], (1, 0)))
        waiting = self.waiting + arriving - leaving - returns
        exposed = jnp.maximum(waiting, 0) + returns * (_WIDTHS / 2)  # It waited for half a bin.
        hits = self.hits + _PACE * (returns * credit - self.hits)
        exposure = self.exposure + _PACE * (exposed - self.exposure)

        # One step towards the Gittins index: wait for the next age if that pays better.
        gain, cost = hits + _LEAST_HITS * _PACE, exposure + 1
        later_gain, later_cost = jnp.pad(self.gain[1:], (0, 1)), jnp.pad(self.cost[1:], (0, 1))
        waits = (later_gain * cost > gain * later_cost) | (ahead > _WIDTHS)
        waits &= _WIDTHS.max() > _WIDTHS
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
        zeros, ones = jnp.zeros(2 * _BINS, jnp.float32), jnp.ones(len(_SPANS), jnp.float32)
        ages = Ages(zeros, zeros, zeros, gain=zeros, cost=zeros + 1)
        return Shared(ones / len(_SPANS), ones, ages, jnp.float32(0))

    def update_shared(self, facts: RuleFacts, note: Note, request: Request) -> Shared:
        weights, mass, ages, stay = facts.shared
        is_known = note.latest > 0
        place = jnp.where(is_known, note.place(request.time - note.latest), -1)
        hits = _at(ages.hits, place) + _LEAST_HITS * _at(_PACE, place)
        by_age = jnp.where(is_known, hits / (_at(ages.exposure, place) + 1), 0)
        by_span = weights * jnp.stack(note.faded(request.time)) / mass
        total = by_age + sum(by_span) + 1e-30

        pace = 1 / jnp.minimum(_MEMORY, request.time.astype(jnp.float32) + 20)
        return Shared(
            weights=weights + pace * (by_span / total + _LEAST_WEIGHT - weights),
            mass=jnp.maximum(mass * (1 - 1 / np.array(_SPANS, np.float32)) + is_known, 1),
            ages=ages.after(place, is_known * _BINS, by_age / total, _AHEAD * (stay + 1)),
            stay=stay + 1,
        )

    def update(self, facts: RuleFacts, note: Note, request: Request) -> Note:
        # A first request says only that the file exists, and its age tells the rest.
        kind = (note.latest > 0).astype(jnp.int32)
        counts = jnp.stack(note.faded(request.time)) + kind
        return Note(counts, request.time, kind, request.value / request.size)

    def priority(self, facts: RuleFacts, note: Note, time: Scalar) -> Scalar:
        weights, mass, ages, stay = facts.shared
        chance = _at(ages.gain / ages.cost, note.place(time - note.latest + 1))
        for weight, total, span, count in zip(weights, mass, _SPANS, note.faded(time), strict=True):
            # What a short span foretells is over before a stay is.
            chance += count * (weight * span / (total * (span + _AHEAD * stay)))
        return note.worth * chance

    def admit(self, facts: RuleFacts, note: Note, request: Request) -> Scalar:
        earned = self.priority(facts, note, note.latest) * facts.shared.stay
        return earned >= request.admission_cost / request.size

    def replaces(self, facts: RuleFacts, note: Note, victim: Note, request: Request) -> Scalar:
        lead = self.priority(facts, note, note.latest) - self.priority(facts, victim, request.time)
        return lead * _PAYBACK * facts.shared.stay > request.admission_cost / request.size

    def on_eviction(self, facts: RuleFacts, note: Note, priority: Scalar) -> Shared:
        held = facts.held.astype(jnp.float32)
        return facts.shared._replace(stay=facts.shared.stay * (1 - 1 / (held + 1)))


def _at(table: Numbers, place: Scalar) -> Scalar:
    return jnp.take(table, place, mode="clip")
