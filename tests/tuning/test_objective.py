"""The estimators against an exact derivative, and under JAX's transformations."""

import inspect
import itertools
import json
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import FILES, environment, small
from tuning.tuning_support import KEY, NETWORK

import jaxcache as jc
from jaxcache.tuning import gradient

POPULARITY = (0.9, 0.1)
W = 0.1
PERIODS = 4
TINY = jc.Scenario([1, 1], POPULARITY, capacity=1, max_users=1, cost_weight=W)
INPUT = np.array([1.0, -2.0, 0.0])


class Gated(jc.EpsilonGreedy):
    """ε-greedy, which explores with probability ε times what a network says."""

    net: eqx.nn.MLP = eqx.field(kw_only=True)

    def chance(self):
        return self.epsilon * jax.nn.sigmoid(self.net(INPUT))

    def score(self, facts, state, key, period, cached):
        return jc.EpsilonGreedy(self.chance()).score(facts, state, key, period, cached)


def exact(epsilon, w=W, hits=(0, 0), seen=(0, 0), held=None):
    """ε-greedy's expected efficiency in TINY, over every history."""
    if sum(seen) == PERIODS:
        return 0
    first, second = (h / max(n, 1) for h, n in zip(hits, seen, strict=True))
    greedy = 0.5 if first == second else float(first > second)
    total = 0
    for file, hit in itertools.product((0, 1), repeat=2):
        rate = POPULARITY[file] / 2
        chosen = epsilon / 2 + (1 - epsilon) * (1 - greedy if file else greedy)
        more_hits = tuple(n + hit * (f == file) for f, n in enumerate(hits))
        more_seen = tuple(n + (f == file) for f, n in enumerate(seen))
        now = (rate - w * (file != held)) / (PERIODS / 2)
        later = exact(epsilon, w, more_hits, more_seen, file)
        total += chosen * (rate if hit else 1 - rate) * (now + later)
    return total


def exact_slope(epsilon, w=W):
    return (exact(epsilon + 1e-5, w) - exact(epsilon - 1e-5, w)) / 2e-5


def byte_hits(result):
    """Efficiency at w = 0."""
    return result.reward[-1] / result.traffic[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "metric", "w"),
    [("difference", "efficiency", W), ("score", "efficiency", W), ("score", byte_hits, 0)],
)
def test_an_estimator_matches_the_exact_derivative(estimator, metric, w):
    options = {"experiments": 100_000, "freeze": "schedule", "baseline": 1.0}
    for epsilon in (0.2, 0.7):
        policy = jc.EpsilonGreedy(epsilon)
        found = gradient(policy, TINY, KEY, PERIODS, estimator=estimator, metric=metric, **options)
        slope = exact_slope(epsilon, w)
        assert abs(found.value - exact(epsilon, w)) < 4 * found.value_error
        assert abs(found.gradient.epsilon - slope) < 4 * found.standard_error.epsilon
        assert 4 * found.standard_error.epsilon < 0.25 * abs(slope)


@pytest.mark.slow
def test_evolution_matches_the_exact_derivative_and_knows_its_error():
    def numbers(policy):
        layer = policy.net.layers[0]
        return np.hstack([policy.epsilon, layer.weight.ravel(), layer.bias.ravel()])

    policy = Gated(jnp.asarray(0.7), net=eqx.nn.MLP(3, "scalar", 1, 0, key=KEY))
    chance = float(policy.chance())
    true = exact_slope(chance) * numbers(eqx.filter_grad(Gated.chance)(policy))
    options = {"experiments": 40_000, "pairs": 2, "spread": 0.1, "freeze": "schedule"}
    found = [gradient(policy, TINY, key, PERIODS, **options) for key in jax.random.split(KEY, 8)]
    means = np.array([numbers(each.gradient) for each in found])
    errors = np.array([numbers(each.standard_error) for each in found])
    error = errors.mean(0) / len(found) ** 0.5
    assert (abs(means.mean(0) - true) < 4 * error).all()
    assert (4 * error[true != 0] < 0.5 * abs(true[true != 0])).all()
    assert 0.7 < np.sqrt(np.mean(((means - true) / errors) ** 2)) < 1.4
    assert abs(found[0].value - exact(chance)) < 4 * found[0].value_error


def test_grad_jit_and_vmap_give_the_differences_of_the_objective():
    def objective(policy, key):
        return jc.objective(policy, small(), key, 300, metric="hit_ratio")

    def simulated(epsilon, periods):
        policy = jc.EpsilonGreedy(epsilon, jc.Every(periods))
        result = jc.simulate(small(), policy, 300, 8, seed=1, checkpoints=1)
        return np.mean(result.hits / result.total_requests)

    policy = jc.EpsilonGreedy(0.5, jc.Every(2))
    keys = jnp.stack([KEY, jax.random.key(1)])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(objective), (None, 0)))(policy, keys)
    assert jax.tree.structure(slopes) == jax.tree.structure(policy)
    assert values[1] == pytest.approx(simulated(0.5, 2))
    below, above = (float(jax.nn.sigmoid(width)) for width in (-0.3, 0.3))
    by_logit = (simulated(above, 2) - simulated(below, 2)) / 0.6
    assert slopes.epsilon[1] == pytest.approx(by_logit / (0.5 * 0.5), rel=1e-3)
    by_log = (simulated(0.5, 3) - simulated(0.5, 1)) / np.log(2.5 / 0.5)  # Of Δ − 1/2.
    assert slopes.schedule.periods[1] == pytest.approx(by_log / 1.5, rel=1e-3)


def test_grad_gives_weights_their_gradient_by_default():
    options = {"experiments": 4, "pairs": 4, "freeze": "schedule"}
    value, slope = jax.value_and_grad(jc.objective)(NETWORK, small(), KEY, 200, **options)
    found = gradient(NETWORK, small(), KEY, 200, **options)
    assert value == pytest.approx(found.value)
    assert np.all(found.standard_error.weights > 0)
    np.testing.assert_allclose(slope.weights, found.gradient.weights, rtol=1e-3, atol=1e-5)


def test_an_array_that_gets_no_gradient_is_never_silent():
    policy = jc.CUCB(start=jc.Prior(np.full(FILES, 0.1)))
    with pytest.warns(UserWarning, match="Its gradient is given as 0"):
        jax.eval_shape(jax.grad(lambda policy: jc.objective(policy, small(), KEY, 200)), policy)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": 0}, "Give one key"),
        ({"metric": "hit_rate"}, "Did you mean 'hit_ratio'"),
        ({"metric": lambda result: result.hits}, "Give one number"),
        ({"metric": lambda result: float(result.efficiency)}, "Write it in jax.numpy"),
        ({"baseline": 2.0}, "baseline is 2"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.objective(jc.Myopic(), TINY, **{"key": KEY, "horizon": PERIODS} | options)


@pytest.mark.slow
def test_devices_share_the_experiments_and_change_nothing():
    code = """import jax, jaxcache as jc
policy, scenario = jc.Neural(hidden=1), jc.Scenario.zipf(12, 20)
options = {"experiments": 3, "pairs": 2, "spread": 1}
slope = jax.grad(lambda p: jc.objective(p, scenario, jax.random.key(0), 50, **options))
print(jax.jit(slope)(policy).weights.tolist())"""
    command = [sys.executable, "-c", code]
    one, two = (json.loads(subprocess.check_output(command, env=environment(n))) for n in (1, 2))
    assert np.any(one)
    np.testing.assert_allclose(one, two, rtol=1e-4, atol=1e-7)


def test_gradient_takes_the_keywords_of_objective_and_no_others():
    ours, theirs = map(inspect.signature, (jc.tuning.gradient, jc.objective))
    assert ours.parameters == theirs.parameters
    with pytest.raises(jc.InputError, match="Did you mean 'experiments'"):
        jc.tuning.gradient(jc.EpsilonGreedy(), small(), KEY, experiment=4)
