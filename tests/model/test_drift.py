"""Popularity that changes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import FILES, POPULARITY, changes, record, small

import jaxcache as jc
from jaxcache.store.migrations import migrate

DRIFTS = [jc.Reshuffle(25), jc.Crossfade(50, step=25), jc.RiseAndFade(20, last_birth=100, step=25)]


def weights(drift, periods):
    initial, key = jax.numpy.asarray(POPULARITY), jax.random.key(4)
    return np.array(jax.vmap(lambda t: drift.weights(initial, key, t))(np.array(periods)), float)


@pytest.mark.slow
@pytest.mark.parametrize(
    "drift",
    [DRIFTS[1], *(pytest.param(each, marks=pytest.mark.slow) for each in DRIFTS[::2])],
    ids=repr,
)
def test_informed_and_the_baseline_follow_the_popularity_of_the_moment(drift):
    result = record(small([1] * FILES, capacity=3, max_users=4000, drift=drift), jc.Informed())
    assert changes(result.cached) == {26, 51, 76, 101}
    np.testing.assert_allclose(result.sampling_regret, 0, atol=1)
    for first in range(0, 100, 25):
        counts, held = result.requests[:, first : first + 25].sum(axis=1), result.cached[:, first]
        served = (counts * held).sum(axis=1) / counts.sum(axis=1)
        best = np.sort(counts)[:, -3:].sum(axis=1) / counts.sum(axis=1)
        expected = np.diff(result.reward)[:, first + 1] / 2000
        np.testing.assert_allclose(served, best, atol=0.015)
        np.testing.assert_allclose(served, expected, atol=0.015)


def test_reshuffle_deals_the_same_popularities_out_fairly():
    found = weights(jc.Reshuffle(10), [1, 10, 11, 20, *range(21, 20_000, 10)])
    np.testing.assert_allclose(found[:2], [POPULARITY] * 2, rtol=1e-6)
    assert (found[2] == found[3]).all()
    assert (np.sort(found) == np.sort(found[0])).all()
    assert stats.chisquare(np.bincount(found[4:].argmax(axis=1))).pvalue > 1e-4


def test_crossfade_moves_in_a_straight_line():
    first, between, last = weights(jc.Crossfade(100, step=1), [1, 26, 101])
    np.testing.assert_allclose(np.sort(last), np.sort(POPULARITY), rtol=1e-6)
    np.testing.assert_allclose(between, 0.75 * first + 0.25 * last, rtol=1e-6)
    assert (first != last).any()


def test_files_are_born_and_fade():
    found = weights(jc.RiseAndFade(100, last_birth=1000, step=1), range(1, 1400))
    assert (found[0] == 0).any()
    assert (found[-1] > 0).all()
    # Two files' a·exp(−a/100), with each birth known to within a period.
    late = np.flatnonzero(found[0] == 0)[:2]
    ages = 1399 - (found[:, late] > 0).argmax(axis=0) - 0.5
    expected = POPULARITY[late] * ages * np.exp(-ages / 100)
    assert found[-1, late[0]] / found[-1, late[1]] == pytest.approx(
        expected[0] / expected[1], rel=0.015
    )


class Rotating(jc.Drift):
    """By one place at each step, which it counts in its state."""

    step = 25

    def init_state(self, initial, key):
        return {"weights": initial, "steps": 0}

    def next_state(self, state, key, period):
        return {"weights": jnp.roll(state["weights"], 1), "steps": state["steps"] + 1}

    def weights(self, state, key, period):
        return state["weights"] * (state["steps"] == (period - 1) // 25)


@pytest.mark.parametrize("build", [small, lambda **given: jc.Network.ring(small(**given), 2)])
def test_a_drift_with_a_state_equals_its_closed_form(build):
    class Rotated(jc.Drift):
        step = 25

        def weights(self, initial, key, period):
            return jnp.roll(initial, (period - 1) // 25)

    policy = jc.Myopic() if build is small else jc.Independent(jc.Myopic())
    found, expected = (record(build(drift=each), policy) for each in (Rotating(), Rotated()))
    np.testing.assert_array_equal(found.requests, expected.requests)


def test_a_markov_popularity_stays_with_its_probability():
    class Flipping(jc.Drift):
        step = 1

        def next_state(self, state, key, period):
            return jnp.where(jax.random.uniform(key) < 0.2, state[::-1], state)

        def weights(self, state, key, period):
            return state

    scenario = jc.Scenario([1, 1], [1, 0], 1, drift=Flipping(), arrivals=jc.Exactly(1))
    first = jc.simulate(scenario, jc.Myopic(), 2000, 4, record=True).requests[..., 0]
    assert first[:, 0].all()
    assert (np.diff(first) != 0).mean() == pytest.approx(0.2, abs=0.02)
    assert (first[0] != first[1]).any()


def test_a_state_that_changes_its_shape_is_refused():
    class Growing(Rotating):
        def next_state(self, state, key, period):
            return state | {"steps": jnp.zeros(2, int)}

    with pytest.raises(jc.InputError, match="next_state returned"):
        record(small(drift=Growing()), jc.Myopic())


@pytest.mark.slow
@pytest.mark.parametrize("drift", [jc.RiseAndFade, jc.ShotNoise])
def test_births_last_as_long_as_the_run(drift):
    def efficiency(drift, horizon):
        scenario = jc.Scenario.zipf(drift=drift)
        return jc.simulate(scenario, jc.Informed(), horizon, 4, baseline=jc.Greedy()).efficiency

    for horizon in (1000, 2000):
        expected = efficiency(drift(last_birth=horizon), horizon)
        np.testing.assert_array_equal(efficiency(drift(), horizon), expected)
    if drift is jc.ShotNoise:
        return
    with pytest.warns(UserWarning, match="most files are never requested"):
        too_few_alive = efficiency(drift(last_birth=50_000), 2000)
    assert too_few_alive.mean() > efficiency(drift(), 2000).mean() + 0.1


def test_a_stored_sweep_file_keeps_its_last_birth():
    stored = {"format": 3, "drift": ["none", "RiseAndFade()", "ShotNoise(50, last_birth=9)"]}
    assert migrate("sweep file", stored, "")["drift"] == [
        "none",
        "RiseAndFade(last_birth=50000)",
        "ShotNoise(50, last_birth=9)",
    ]
