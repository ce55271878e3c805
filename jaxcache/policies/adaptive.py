"""A policy that finds out for itself how fast to forget."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from jaxcache.backend.native import native_loop
from jaxcache.backend.sums import reduce_each, sum_rows
from jaxcache.policies.cost_aware import SHAPE, Belief, Files, first_guess, loyalty, upper_bound
from jaxcache.policies.facts import Facts
from jaxcache.policies.policy import Mask, Policy
from jaxcache.policies.schedules import Every, Schedule


class AdaptiveUCB(Policy):
    """The policy to use. It finds out how fast popularity changes, and so needs no `discount`.

    From hits alone it is `CostAwareUCB`, with counts that fade the faster, the more its latest
    counts forecast what its older ones do not. With full feedback it does not explore. It ranks
    files by a mixture of counts that fade at five speeds, whose weights online EM fits to the
    requests. Either way it judges the files' shares, so a change of load counts for little. It is
    a heuristic, with no regret bound.

    It reports "span": the periods in which its counts now fade by a factor of e.

    Args:
        schedule: when it decides.

    Example:
        >>> import jaxcache as jc
        >>> scenario = jc.Scenario([1, 1, 1], popularity=[1, 8, 1], capacity=1)
        >>> result = jc.simulate(scenario, jc.AdaptiveUCB(), 100, experiments=1, record=True)
        >>> result.cached[0, -1].tolist()
        [False, True, False]
    """

    schedule: Schedule = Every(10)

    def init(self, facts: Facts, key: Array) -> "Mixture | Memories":
        return (Mixture if facts.feedback == "full" else Memories).empty(facts.files)

    def learn(self, facts: Facts, state: Any, observed: Mask, hits: Array, length: Scalar) -> Any:
        return state.learn(facts, observed, hits.astype(float), length.astype(float))

    def score(self, facts: Facts, state: Any, key: Array, period: Scalar, cached: Mask) -> Files:
        left = jnp.clip(facts.horizon - period + 1, 1, _AHEAD / state.fading(facts))
        return state.score(facts, left, cached)

    def report(self, facts: Facts, state: Any) -> dict[str, Any]:
        return {"span": 1 / state.fading(facts)}


_AHEAD = 8.0  # A load must repay its cost within so many spans.

# With full feedback.

_SPANS = (1e6, 2000.0, 400.0, 80.0, 16.0)  # In so many periods, counts fade by a factor of e.
_FEW_REQUESTS = 30.0  # An epoch with so many decides half of the weights.
_LEAST_WEIGHT = 1e-4  # So that a memory can come back.
_LEAST_RATE = 0.1  # Times the first guess, it is added to each forecast.
_PAYBACK = 0.3  # A memory has half its say if its span is this share of a load's time to repay.


class Mixture(NamedTuple):
    """Counts that fade at several speeds, the slowest first."""

    hits: Float[Array, "memories files"]
    requests: Float[Array, "memories 1"]  # For all files.
    periods: Float[Array, "memories 1"]
    weights: Float[Array, " memories"]
    known: Bool[Array, " files"]

    @classmethod
    def empty(cls, files: int) -> "Mixture":
        weights = 0.5 ** jnp.arange(len(_SPANS), dtype=float)
        return cls(
            hits=jnp.zeros((len(_SPANS), files)),
            requests=jnp.zeros((len(_SPANS), 1)),
            periods=jnp.zeros((len(_SPANS), 1)),
            weights=weights / sum_rows(weights),
            known=jnp.zeros(files, bool),
        )

    @property
    def per_hit(self) -> Float[Array, "memories 1"]:
        """What a hit adds to a rate. All memories have one load, so they differ in shares alone."""
        weights = self.weights[:, None]
        load = sum_rows(weights * (1 + self.requests) / (1 + self.periods))
        return weights * load / (1 + self.requests)

    def fading(self, facts: Facts) -> Scalar:
        """One over the span."""
        return sum_rows(self.weights / jnp.array(_SPANS))

    def learn(self, facts: Facts, observed: Mask, hits: Files, length: Scalar) -> "Mixture":
        # The request that makes a late file known is no sign that another will come.
        late = ~self.known & (self.periods[0] > 0)
        hits = jnp.maximum(hits - late, 0)
        least = _LEAST_RATE * first_guess(facts)
        sums = _credit(self, hits, least, facts.max_users * length)
        credit, requests = sums[:-1], sums[-1]
        weights = (credit + _FEW_REQUESTS * self.weights) / (sum_rows(credit) + _FEW_REQUESTS)
        weights += _LEAST_WEIGHT

        kept = jnp.exp(-length / jnp.array(_SPANS))[:, None]
        return Mixture(
            hits=kept * self.hits + hits,
            requests=kept * self.requests + requests,
            periods=kept * self.periods + length,
            weights=weights / sum_rows(weights),
            known=self.known | observed,
        )

    def score(self, facts: Facts, left: Scalar, cached: Mask) -> Files:
        # What a short memory foretells is over before a load has repaid its cost.
        spans = jnp.array(_SPANS)[:, None]
        lasting = spans / (spans + _PAYBACK * facts.break_even / first_guess(facts))
        per_hit = self.per_hit * lasting / sum_rows(self.weights[:, None] * lasting)
        rate = sum(per_hit[memory] * self.hits[memory] for memory in range(len(_SPANS)))
        one_hit = sum_rows(per_hit)
        gain = rate + one_hit * loyalty(facts, SHAPE + rate / one_hit, cached)
        gain -= jnp.where(cached, 0, facts.break_even / left)
        return facts.per_size(jnp.where(gain >= 0, gain, -jnp.inf))


@native_loop
def _credit(state: Mixture, hits: Files, least: Scalar, most: Scalar) -> Array:
    """The E step: each memory's part of the known files' hits, by its forecast. Then all hits."""
    per_hit = state.per_hit[:, 0]
    parts = [
        per_hit[memory] * state.hits[memory] + state.weights[memory] * least
        for memory in range(len(_SPANS))
    ]
    scale = jnp.where(state.known, hits, 0) / most / sum(parts)
    return most * _bounded_sums(*(part * scale for part in parts), hits / most)


# From hits alone.

# Evidence comes with requests, so most times are in units of F/U periods: one over the first guess.
_RECENT = 50.0  # The span of the recent counts, in those units.
_SHRINK = 0.25  # They are drawn to the lasting counts with the weight of so many hits.
_TRIED = 0.2  # The weight with which they are tried in a forecast.
_BUSY = 2.0  # A file with a rate above so many first guesses has hardly more say in the drift.
_NEW = 0.1  # A file that has been held for so many epochs has half of its say.
_STEADY = 0.6  # The part of exposure that ignores the load, so that silence counts against a file.
_SUDDEN_SPAN = 6.0  # The units over which a sudden drift is measured,
_LASTING_SPAN = 6000.0  # and the periods for a lasting one.
_FEW_HITS = 3.0  # A drift that rests on so many is halved,
_FEW_PERIODS = 160.0  # as is a lasting one that rests on so many periods.
_NOISE = 0.035  # A lasting drift below this is taken for none.
_SUDDEN_FADING = 0.2  # The fading in a unit at a sudden drift of 1,
_LASTING_FADING = 0.5  # and at a lasting one.
_LEAST_FADING = 1e-6
_EVEN_DRIFT = 0.003  # At this drift, recent and lasting counts have the same weight in a score.
_MARGIN = 3.0  # A trial must repay its own cost, and that of the file that it displaces.
_OPTIMISM = 1.2  # It multiplies CostAwareUCB's z, at w = 1.


class Memories(NamedTuple):
    """Lasting and recent counts, and how much the recent ones add to the forecasts."""

    hits: Float[Array, "2 files"]
    exposure: Float[Array, "2 files"]  # The periods observed, each weighted by its load.
    # Fading sums, as [sudden, lasting] × [drift times its weight, that weight].
    evidence: Float[Array, "2 2"]

    @classmethod
    def empty(cls, files: int) -> "Memories":
        return cls(jnp.zeros((2, files)), jnp.zeros((2, files)), jnp.zeros((2, 2)))

    @property
    def drift(self) -> Float[Array, " 2"]:
        """Sudden and lasting: roughly the squared relative error of the lasting counts."""
        mean = self.evidence[:, 0] / (self.evidence[:, 1] + jnp.array([_FEW_HITS, _FEW_PERIODS]))
        return jnp.maximum(mean - jnp.array([0, _NOISE]), 0)

    def fading(self, facts: Facts) -> Scalar:
        """One over the span of the lasting counts."""
        sudden, lasting = self.drift
        in_a_unit = _SUDDEN_FADING * sudden + _LASTING_FADING * lasting
        return _LEAST_FADING + in_a_unit * first_guess(facts)

    def change(self, rate: Files) -> Files:
        """The factor by which the recent counts differ from `rate`."""
        return (_SHRINK + self.hits[1]) / (_SHRINK + self.exposure[1] * rate)

    def learn(self, facts: Facts, observed: Mask, hits: Files, length: Scalar) -> "Memories":
        guess = first_guess(facts)
        most = facts.max_users * length
        came, expected, came_recent, expected_recent = _judge_forecasts(
            self, observed, hits, length, guess, most
        )
        load = (came + 0.5) / (expected + 0.5)
        # The slope of the log-likelihood in the recent counts' weight, at this load.
        slope = came_recent - _TRIED * came - load * (expected_recent - _TRIED * expected)
        slope /= _TRIED * (1 - _TRIED)
        sudden = jnp.exp(-length * guess / _SUDDEN_SPAN) * self.evidence[0]
        sudden += jnp.stack([slope, came])
        drift = sudden[0] / (sudden[1] + _FEW_HITS)
        lasting = jnp.exp(-length / _LASTING_SPAN) * self.evidence[1]
        lasting += jnp.stack([length * drift, length])
        judged = self._replace(evidence=jnp.stack([sudden, lasting]))

        fading = judged.fading(facts) + guess * jnp.array([0, 1 / _RECENT])
        kept = jnp.exp(-length * fading)[:, None]
        exposure = jnp.where(observed, length * (_STEADY + (1 - _STEADY) * load), 0)
        return judged._replace(
            hits=kept * self.hits + hits, exposure=kept * self.exposure + exposure
        )

    def score(self, facts: Facts, left: Scalar, cached: Mask) -> Files:
        belief = _posterior(facts, self.hits[0], self.exposure[0])
        weight = self.drift[0] / (self.drift[0] + _EVEN_DRIFT)
        a = belief.a * (1 - weight + weight * self.change(belief.a / belief.b))
        # It tries files again and again, so it hopes for less where a trial is dear.
        optimism = _OPTIMISM * jnp.sqrt(jnp.sqrt(2 / (1 + facts.break_even)))
        return upper_bound(facts, belief._replace(a=a), left, cached, _MARGIN, optimism)


@native_loop
def _judge_forecasts(
    state: Memories, observed: Mask, hits: Files, length: Scalar, guess: Scalar, most: Scalar
) -> Float[Array, " 4"]:
    """Weighted sums of the hits and of their forecast, then of the recent counts' part in each."""
    lasting = (SHAPE + state.hits[0]) / (SHAPE / guess + state.exposure[0])
    recent = _TRIED * lasting * state.change(lasting)
    rate = (1 - _TRIED) * lasting + recent
    held = state.exposure[1]
    busy = 1 + rate * (1 / (_BUSY * guess))
    say = jnp.where(observed, held / ((held + _NEW * length) * busy * most), 0)
    came = say * hits
    return most * _bounded_sums(
        came, say * length * rate, came * recent / rate, say * length * recent
    )


def _posterior(facts: Facts, hits: Files, periods: Files) -> Belief:
    """`cost_aware.posterior`, with sums that are coarser and much cheaper."""
    guess = first_guess(facts)
    available = jnp.broadcast_to(facts.available, facts.files)
    periods = jnp.where(available, periods, 0)
    limits = facts.max_users, facts.capacity
    level, seen_share = _fit_prior(facts.sizes, available, hits, periods, guess, *limits)
    least_rate = jnp.where((periods == 0) & (seen_share < 1), guess, 0)
    return Belief(
        SHAPE + hits, SHAPE / level * jnp.sqrt(jnp.sqrt(facts.sizes)) + periods, least_rate
    )


@native_loop
def _fit_prior(
    sizes: Files,
    available: Mask,
    hits: Files,
    periods: Files,
    guess: Scalar,
    most: Scalar,
    capacity: Scalar,
) -> tuple[Scalar, Scalar]:
    """The prior's mean at size 1, and the size of the files that were seen over the capacity."""
    seen = periods > 0
    whole = jnp.iinfo(f"int{jnp.finfo(sizes.dtype).bits}")
    bits = jax.lax.bitcast_convert_type(sizes, whole.dtype)  # Floats from 0 up sort as these do.
    ends = reduce_each(min=jnp.where(available, bits, whole.max), max=jnp.where(seen, bits, 0))
    largest = jax.lax.bitcast_convert_type(jnp.maximum(*ends), sizes.dtype)
    largest = jnp.where(jnp.isnan(largest), 1, largest)  # No file is available.
    relative = jnp.where(seen, sizes / largest, 0)
    weight = 1 / (SHAPE / guess + periods)
    root = jnp.sqrt(relative)
    rates, files, seen_share = _bounded_sums(
        relative * weight * hits / most,
        root * jnp.sqrt(root) * weight * periods,
        jnp.where(seen, sizes / capacity, 0),
    )
    return (most * rates + guess) / (files + 1) * jnp.sqrt(jnp.sqrt(largest)), seen_share


def _bounded_sums(*rows: Files) -> Array:
    """Each row's sum, in one integer pass. Terms are cut to [0, 1], and rounded to 2⁻³⁰."""
    digit_bits = 31 - len(rows[0]).bit_length()
    shifts = range(0, 31, digit_bits)
    whole = [(jnp.clip(row, 0, 1) * 2**30 + 0.5).astype(jnp.int32) for row in rows]
    digits = [row >> shift & (1 << digit_bits) - 1 for shift in shifts for row in whole]
    zeros = [jnp.int32(0)] * len(digits)
    totals = jax.lax.reduce(digits, zeros, lambda a, b: jax.tree.map(jax.lax.add, a, b), [0])
    places = jnp.stack(totals).astype(float).reshape(len(shifts), len(rows))
    terms = [place * 2.0 ** (shift - 30) for place, shift in zip(places, shifts, strict=True)]
    return sum(terms[1:], terms[0])
