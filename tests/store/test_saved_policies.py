"""A policy is saved without pickle, comes back the same, and can be named in a spec."""

import json
import runpy

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT

import jaxcache as jc
from jaxcache.spec.parser import expand, parse

FORMAT_2 = ROOT / "tests" / "fixtures" / "format2"


def squash(x):
    return x / (1 + abs(x))


class Holder(jc.CountingPolicy):
    held: object
    schedule: jc.Schedule = jc.Sqrt(0.3)


def mlp(activation=jax.nn.relu):
    return eqx.nn.MLP(2, "scalar", 3, 2, activation, key=jax.random.key(0))


def trained(shift=0.25):
    return jc.Neural(hidden=1, weights=np.arange(18).reshape(2, 9) / 8 + shift)


@pytest.mark.parametrize(
    "make",
    [
        trained,
        lambda: Holder(mlp()),
        lambda: Holder(mlp(jnp.tanh), discount=0.9),
        lambda: Holder(mlp(squash)),
        lambda: Holder(
            {"b": [jnp.ones((0, 2)), np.array([0.1, np.inf])], "a": (jax.random.key(3), trained())}
        ),
    ],
)
def test_a_saved_policy_comes_back(make, tmp_path):
    policy, path = make(), tmp_path / "policy.json"
    jc.save_policy(policy, path)
    assert json.loads(path.read_text())["format"] == 4
    for found in (jc.load_policy(path), parse(f"load_policy({str(path)!r})", jc.Policy)):
        assert eqx.tree_equal(found, policy)
        assert repr(found) == repr(policy)


def test_a_policy_that_its_spec_builds_is_saved_as_its_spec(tmp_path):
    jc.save_policy(jc.Neural(seed=3), tmp_path / "policy.json")
    assert json.loads((tmp_path / "policy.json").read_text()) == {
        "format": 4,
        "policy": "Neural(Every(10), seed=3)",
    }


def test_stored_files_open(monkeypatch):
    monkeypatch.chdir(ROOT / "tests" / "fixtures")
    old, new = expand("load_policy(['format1', 'weights2/policy.json'])")
    assert old == jc.EpsilonGreedy(0.0031, jc.Every(5), solver=jc.Greedy())
    assert eqx.tree_equal(new, trained())


def test_other_weights_have_another_short_name():
    assert repr(trained()) != repr(trained(0.26))
    assert len(repr(trained())) < 70


def test_what_cannot_come_back_is_refused(tmp_path):
    path = tmp_path / "policy.json"
    with pytest.raises(jc.InputError, match="cannot be saved"):
        jc.save_policy(Holder(mlp(lambda x: x)), path)
    assert not path.exists()
    jc.save_policy(trained(), path)
    text = path.read_text()
    for old, new, message in [
        ("0.375", "0.376", "has changed"),
        ('"format": 4', '"format": 5', "Upgrade"),
    ]:
        path.write_text(text.replace(old, new))
        with pytest.raises(jc.InputError, match=message):
            jc.load_policy(path)
    for text, message in [
        ("load_policy()", "one path"),
        ("load_policy(3)", "path is 3. Give a path"),
        ("load_policy('no')", "read"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            parse(text)


def test_a_controller_keeps_trained_weights(tmp_path):
    policy = jc.Neural(jc.Every(1), hidden=1, weights=jc.Neural(seed=5, hidden=1).weights)
    first = jc.Controller(policy, dict.fromkeys("abcdef", 1), 2, max_users=10, horizon=50)
    first.save(tmp_path / "controller.json")
    second = jc.Controller.restore(tmp_path / "controller.json")
    assert repr(policy)[:80] in repr(second)
    for _ in range(10):
        hits = {name: 3 for name in first.cached if name < "c"}
        assert first.report(hits) == second.report(hits)


def types_of(value):
    leaves, structure = jax.tree.flatten(value)
    kinds = [(type(x), getattr(x, "dtype", None), getattr(x, "weak_type", None)) for x in leaves]
    return structure, kinds


NUMBERS = st.one_of(
    st.booleans(),
    st.integers(-2000, 2000),
    st.integers(-2000, 2000).map(float),
    st.floats(-1e6, 1e6),
)
KINDS = [lambda x: x, np.array, np.float32, jnp.asarray, lambda x: np.array([x, x], np.float32)]
VALUES = st.recursive(
    st.builds(lambda kind, number: kind(number), st.sampled_from(KINDS), NUMBERS),
    lambda inner: st.lists(inner, max_size=2) | st.tuples(inner, inner),
    max_leaves=3,
)


@given(value=VALUES)
def test_any_field_keeps_its_type(tmp_path_factory, value):
    path = tmp_path_factory.getbasetemp() / "typed.json"
    jc.save_policy(Holder(value), path)
    found = jc.load_policy(path).held
    assert types_of(found) == types_of(value)
    assert eqx.tree_equal(found, value)


class Weighted(jc.CountingPolicy):
    weight: float = 1e9
    schedule: jc.Schedule = jc.Every(1)

    def score(self, facts, state, key, period, cached):
        return jnp.where(state.periods > 0, self.weight * state.hits, jnp.inf)


def test_a_restored_controller_decides_as_before(tmp_path):
    """With `weight` as an int, three hits overflow."""
    first = jc.Controller(Weighted(), dict.fromkeys("abc", 1), 1, max_users=10)
    first.save(tmp_path / "controller.json")
    second = jc.Controller.restore(tmp_path / "controller.json")
    for _ in range(8):
        hits = {name: 3 if name == "a" else 1 for name in first.cached}
        assert first.report(hits) == second.report(hits)
    assert set(second.cached) == {"a"}


def test_a_spec_gives_a_float_field_a_float():
    assert type(parse(repr(Weighted(1000.0))).weight) is float


def test_files_of_0_2_keep_their_solver_and_their_floats():
    runpy.run_path(FORMAT_2 / "own.py")
    policy = jc.load_policy(FORMAT_2 / "policy.json")
    assert (policy.solver, type(policy.weight)) == (jc.Greedy(), float)
    assert type(policy)().solver == jc.SkipMisfits()
    assert jc.load_policy(FORMAT_2 / "wrapped.json").solver == jc.Greedy()
    assert jc.load_policy(FORMAT_2 / "subclass.json").solver == jc.SkipMisfits()
    controller = jc.Controller.restore(FORMAT_2 / "controller.json")
    assert "solver=Greedy()" in repr(controller)
    assert controller.period == 8


def test_a_long_array_has_a_short_name():
    values = np.arange(10_000.0)
    assert len(repr(Holder(values))) < 60
    assert repr(Holder(values)) != repr(Holder(np.where(values == 5000, 0, values)))


def test_a_file_that_loads_itself_is_refused(tmp_path):
    path = tmp_path / "policy.json"
    path.write_text(json.dumps({"format": 1, "policy": f"load_policy({str(path)!r})"}))
    with pytest.raises(jc.InputError, match="Save the policy itself"):
        jc.load_policy(path)


def test_complex_weights_are_refused(tmp_path):
    with pytest.raises(jc.InputError, match="complex128 cannot be saved"):
        jc.save_policy(Holder(np.array([1j])), tmp_path / "policy.json")
