"""Training, from random weights to a saved policy, and through a kill."""

import shutil

import equinox as eqx
import numpy as np
import optax
import pytest
from support import ROOT, small
from tuning.tuning_support import STORED, train

import jaxcache as jc
from jaxcache.tuning import Tuned
from jaxcache.tuning.search import Search


@pytest.fixture
def steps_taken(monkeypatch):
    numbers = []
    step = Search.step

    def counted(self):
        numbers.append(self.state.steps)
        step(self)

    monkeypatch.setattr(Search, "step", counted)
    return numbers


@pytest.mark.slow
def test_training_learns_and_is_scored_elsewhere(tmp_path):
    elsewhere = small(capacity=20)
    scenarios = [small(), small(capacity=10)]
    tuned = train(scenario=scenarios, steps=30, final_experiments=16, score_on=elsewhere)
    assert tuned.change.mean > 2 * tuned.change.ci95
    result = jc.simulate(elsewhere, tuned.policy, 200, 16, checkpoints=1)
    assert tuned.after.mean == pytest.approx(result.efficiency.mean())
    choosing, scoring = 2 * 16 * len(scenarios), 2 * 16
    assert tuned.runs == 30 * 4 * 9 + choosing + scoring
    assert "Not tuned: discount, schedule.periods" in repr(tuned)
    tuned.save(tmp_path)
    assert eqx.tree_equal(Tuned.load(tmp_path).policy, jc.load_policy(tmp_path), tuned.policy)


def test_a_killed_run_goes_on_to_the_same_weights(tmp_path, monkeypatch, steps_taken):
    path = tmp_path / "checkpoint.json"
    step = Search.step

    def killed(self):
        if self.state.steps == 7:
            shutil.copy(path, tmp_path / "at the kill")
            raise KeyboardInterrupt
        step(self)

    monkeypatch.setattr("jaxcache.tuning.snapshot.INTERVAL", -1)
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="Interrupted"):
        patch.setattr(Search, "step", killed)
        train(checkpoint=path)
    (tmp_path / "at the kill").replace(path)  # A killed process writes nothing more.
    resumed = train(checkpoint=path)
    assert steps_taken.count(5) == 1
    whole = train()
    assert (resumed.history, resumed.runs) == (whole.history, whole.runs)
    assert eqx.tree_equal(resumed.policy, whole.policy)


@pytest.mark.parametrize(
    "stored", [STORED / "killed", ROOT / "tests" / "fixtures" / "format3"], ids=["0.2", "0.3"]
)
def test_an_older_checkpoint_is_refused_and_stays_as_it_is(tmp_path, stored):
    path = shutil.copy(stored / "checkpoint.json", tmp_path / "checkpoint.json")
    with pytest.raises(jc.InputError, match=r"older release.*another path"):
        train(checkpoint=path)
    assert path.read_bytes() == (stored / "checkpoint.json").read_bytes()


def test_training_still_finds_the_weights_that_it_stored():
    found, stored = train(), Tuned.load(STORED / "trained")
    assert (found.runs, len(found.history)) == (stored.runs, 12)
    np.testing.assert_allclose(found.policy.weights, stored.policy.weights, atol=1e-4)


CHANGES = [
    {"seed": 1},
    {"scenario": small(capacity=9)},
    {"optimizer": optax.sgd(1)},
    {"learning_rate": 0.06},
    {"steps": 13},
    {"spread": 0.5},
]


def test_a_checkpoint_of_an_edited_metric_is_set_aside(tmp_path):
    path = tmp_path / "checkpoint.json"
    train(checkpoint=path, steps=1, metric=lambda result: result.hits[-1])
    with pytest.warns(UserWarning, match="other code"):
        train(checkpoint=path, steps=1, metric=lambda result: result.reward[-1])


@pytest.mark.parametrize("change", [*CHANGES, "damage"])
def test_another_runs_checkpoint_is_set_aside(change, tmp_path):
    path = tmp_path / "checkpoint.json"
    train(checkpoint=path)
    if change == "damage":
        path.write_text(path.read_text().replace('"runs": ', '"runs": 1'))
        change = {}
    with pytest.warns(UserWarning, match="starts afresh"):
        found = train(checkpoint=path, **change)
    assert eqx.tree_equal(found.policy, train(**change).policy)
    assert (tmp_path / "set-aside" / "1" / "checkpoint.json").exists()


@pytest.mark.slow
def test_a_wrapped_network_is_trained_saved_and_swept_on_dask(tmp_path):
    distributed = pytest.importorskip("distributed")
    ring = jc.Network.ring(small(), caches=2, overlap=0.5)
    tuned = train(jc.Independent(jc.Neural(hidden=0)), ring, steps=2)
    assert tuned.setup["weights"] == {"policy.weights": 9}
    jc.save_policy(tuned.policy, tmp_path / "policy.json")
    spec = f"load_policy({str(tmp_path / 'policy.json')!r})"
    settings = {"scenario": ring, "horizon": 200, "experiments": 2, "checkpoints": 1}
    threads = {"processes": False, "n_workers": 1, "threads_per_worker": 1}
    with distributed.Client(**threads, dashboard_address=None) as client:
        remote = jc.sweep(policy=spec, client=client, **settings)
    local = jc.simulate(ring, tuned.policy, 200, 2, checkpoints=1)
    np.testing.assert_allclose(remote.efficiency.values.ravel(), local.efficiency, rtol=1e-6)
