"""Policies that return the set itself."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import HORIZON, SIZES, key_of, record, small

import jaxcache as jc


class SpeltOut(jc.Myopic):
    def decide(self, facts, state, key, period, cached):
        return facts.solve(self.score(facts, state, key, period, cached), key), state


def test_the_solver_on_the_scores_is_the_default():
    np.testing.assert_array_equal(
        record(small(), SpeltOut()).cached, record(small(), jc.Myopic()).cached
    )


class Doubling(jc.Policy):
    """It switches only when its hits have doubled."""

    schedule: jc.Schedule = jc.Every(1)

    def init(self, facts, key):
        return jnp.int32(0), jnp.int32(0)

    def learn(self, facts, state, observed, hits, length):
        return state[0] + hits.sum(), state[1]

    def decide(self, facts, state, key, period, cached):
        def switch():
            return facts.solve(jax.random.uniform(key, (facts.files,)), key), (state[0], state[0])

        return jax.lax.cond(state[0] >= 2 * state[1], switch, lambda: (cached, state))


def test_the_state_that_decide_returns_is_kept():
    result = record(small([1] * len(SIZES), capacity=6), Doubling())
    for cached, hits in zip(result.cached, result.hits, strict=True):
        due, at_last = set(), 0
        for period in range(1, HORIZON):
            if hits[period - 1] >= 2 * at_last:
                due, at_last = due | {period}, hits[period - 1]
        switched = set(np.flatnonzero((cached[1:] != cached[:-1]).any(1)) + 1)
        assert switched <= due
        assert len(switched) >= len(due) - 1 > 3


class Faulty(jc.Myopic):
    kind: float = 0.0

    def decide(self, facts, state, key, period, cached):
        chosen = facts.solve(jnp.where(self.kind == 1, jnp.nan, facts.sizes), key).astype(float)
        return jnp.select(
            [self.kind == 2, self.kind == 3, self.kind == 4], [1, jnp.nan, 0.5 * chosen], chosen
        ), state


@pytest.mark.parametrize(
    ("kind", "message"),
    [(1, "a score was NaN"), (2, "overfilled"), (3, "NaN, or the set was"), (4, "neither 0 nor 1")],
)
def test_each_fault_has_its_message(kind, message):
    assert record(small(), Faulty()).cached.any()
    with pytest.raises(jc.InputError, match=message):
        record(small(), Faulty(kind=float(kind)))


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda cached, state: cached, "not a pair. Return (the set, the state)"),
        (
            lambda cached, state: (cached[:3], state),
            "returned a set with shape (3,). Return shape (12,)",
        ),
        (lambda cached, state: (cached, state.sum()), "but decide returned"),
    ],
    ids=range(3),
)
def test_a_misshapen_answer(answer, message):
    class Misshapen(jc.Myopic):
        def decide(self, facts, state, key, period, cached):
            return answer(cached, state)

    with pytest.raises(jc.InputError, match=re.escape(message)):
        jc.rollout(small(), Misshapen(), key_of(0), 5, baseline=jc.Greedy())


@pytest.mark.parametrize(
    "key", [0, np.arange(3), np.zeros((4, 2), np.uint32), np.zeros(2), None], ids=range(5)
)
def test_a_bad_key(key):
    for start in (jc.rollout, jc.reset):
        with pytest.raises(jc.InputError, match="Give one key"):
            start(small(), jc.Myopic(), key)


def test_a_nan_stops_the_run_though_the_policy_masks_the_solvers_answer():
    class Masking(jc.Myopic):
        def decide(self, facts, state, key, period, cached):
            return facts.solve(facts.sizes * jnp.nan, key) & (facts.sizes < 2), state

    with pytest.raises(jc.InputError, match="a score was NaN"):
        record(small(), Masking())


def test_a_learner_is_not_told_when_the_demand_changes():
    """All its facts are the same under two drifts that change at different times."""

    class Peeking(jc.Myopic):
        def report(self, facts, state):
            leaves = jax.tree.leaves(facts)
            return {str(number): jnp.asarray(leaf, float) for number, leaf in enumerate(leaves)}

    def facts_under(step):
        scenario = small(drift=jc.Reshuffle(step))
        return jc.simulate(scenario, Peeking(), 10, 1, baseline=jc.Greedy()).reports

    jax.tree.map(np.testing.assert_array_equal, facts_under(20), facts_under(30))
