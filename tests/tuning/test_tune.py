"""The search against a grid, and its final score against `simulate`."""

import dataclasses
import itertools
import json

import jax
import numpy as np
import optax
import pytest
from support import small
from tuning.tuning_support import STORED, dial, tune

import jaxcache as jc
from jaxcache.cli import main
from jaxcache.tuning import Tuned
from jaxcache.tuning.metrics import metric_of
from jaxcache.tuning.trials import Trials, workloads_of

pytestmark = pytest.mark.filterwarnings("ignore:.*(plateau|at its bound|is noisy|start is kept)")
DOWNHILL = optax.chain(optax.adam(2.0), optax.scale(-1))


def simulated(policy, scenario, seed=0, checkpoints=1):
    return jc.simulate(scenario, policy, 300, 8, seed, checkpoints=checkpoints)


@pytest.mark.slow
@pytest.mark.parametrize(("start", "survey"), [(2, True), (0.2, False)])
def test_the_search_ends_near_a_grids_best(start, survey):
    tuned = tune(dial(start), survey=survey)
    policies = [tuned.policy, *map(dial, np.geomspace(0.01, 5, 14))]
    trials = Trials(workloads_of(policies, small(), 300), metric_of("efficiency"), 9, 8, 2)
    ours, *grid = trials.values(policies, range(256)).mean(axis=1)
    assert max(grid) - ours < 0.1 * (max(grid) - grid[-1])
    assert tuned.change.mean > tuned.change.ci95
    assert (tuned.policy.idle, tuned.policy.schedule.periods) == (1, 5)


def test_a_stored_tuning_keeps_its_solver_and_is_what_the_search_still_finds():
    stored = Tuned.load(STORED / "own-policy")
    assert stored.policy.solver == stored.start.solver == jc.Greedy()
    assert jc.load_policy(STORED / "own-policy") == stored.policy == dial(0.027)
    again = tune(stored.start, steps=4)
    assert again.policy == stored.policy
    assert again.runs == stored.runs + 2 * again.setup["final_experiments"]  # For the choice.
    assert again.after == pytest.approx(stored.after, rel=1e-4)
    paths = [[visit.parameters["bonus"] for visit in each.history] for each in (again, stored)]
    np.testing.assert_allclose(*paths, rtol=1e-3)


def test_the_final_score_is_that_of_simulate_for_each_scenario():
    scenarios = [small(), small(capacity=20)]
    tuned = tune(dial(2), scenarios, optimizer=optax.sgd(5), steps=2, final_experiments=8, seed=3)
    for score, policy in ((tuned.before, dial(2)), (tuned.after, tuned.policy)):
        runs = [simulated(policy, scenario, 3).efficiency for scenario in scenarios]
        assert score.mean == pytest.approx(np.mean(runs), rel=1e-5)


def test_the_start_is_kept_unless_it_is_beaten(tmp_path):
    with pytest.warns(UserWarning, match="no better than the start.*So the start is kept"):
        tuned = tune(dial(0.05), optimizer=DOWNHILL, survey=False, steps=3, final_experiments=8)
    assert tuned.history[-1].parameters["bonus"] > 1
    assert (tuned.after, tuned.change) == (tuned.before, (0, 0))
    tuned.save(tmp_path)
    assert jc.load_policy(tmp_path) == dial(0.05)


def test_a_metric_decides_what_is_found(tmp_path):
    def loads(result):
        return result.cost[-1] - result.cost[24]

    options = {"steps": 2, "final_experiments": 8}
    hits = tune(dial(1), metric="hit_ratio", **options)
    result = simulated(hits.policy, small())
    assert hits.after.mean == pytest.approx(np.mean(result.hits / result.total_requests))
    assert f"hit_ratio {hits.after.mean:.2%}" in repr(hits)
    restless = tune(dial(0.1), metric=loads, **options)
    assert restless.policy.bonus > 1 > hits.policy.bonus
    cost = simulated(restless.policy, small(), checkpoints=50).cost
    assert restless.after.mean == pytest.approx(np.mean(cost[:, -1] - cost[:, 24]))
    restless.save(tmp_path)
    assert Tuned.load(tmp_path).metric == "loads(result)"


def test_a_bound_and_a_plateau_are_told():
    idle = tune(dial(), freeze=["schedule", "bonus", "breaks_above"], steps=2, final_experiments=8)
    stuck = tune(dial(5), optimizer=optax.sgd(0), survey=False, steps=1, final_experiments=8)
    assert "idle = 1 lies on a plateau" in idle.warnings[1]
    assert "at its bound, 5" in stuck.warnings[1]


def interrupt(monkeypatch, method, call):
    real = getattr(Trials, method)
    calls = itertools.count(1)

    def interrupted(*arguments):
        if next(calls) == call:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(Trials, method, interrupted)


def test_ctrl_c_keeps_the_best_so_far(monkeypatch):
    interrupt(monkeypatch, "values", 4)
    with pytest.warns(UserWarning, match="Interrupted"):
        tuned = tune(dial(5))
    assert tuned.interrupted
    assert tuned.policy.bonus < 1


def test_ctrl_c_after_the_final_score_keeps_the_better_start(monkeypatch):
    interrupt(monkeypatch, "scores", 2)
    with pytest.warns(UserWarning, match="Interrupted|start is kept"):
        tuned = tune(dial(0.05), optimizer=DOWNHILL, survey=False, steps=3, final_experiments=8)
    assert tuned.interrupted
    assert tuned.policy == dial(0.05)


@pytest.mark.parametrize(
    ("start", "options", "message"),
    [
        (dial(breaks_above=1), {}, "gave no finite result"),
        (dial(), {"metric": lambda result: np.nan * result.efficiency}, "metric .* is nan"),
        (jc.Informed(), {"freeze": ()}, "Informed has nothing to tune"),
        (jc.Myopic(), {"freeze": "schedule"}, "Unfreeze schedule.periods"),
        (dial(), {"freeze": "bonsu"}, "Did you mean 'bonus'"),
        (jax.tree.map(lambda x: 15 * x, jc.EpsilonGreedy()), {}, "epsilon is 1.5"),
        (dial(), {"estimator": "score"}, "defines no log_probability"),
        (jc.EpsilonGreedy(), {"estimator": "score", "freeze": ()}, "cannot see schedule.periods"),
        (dial(), {"optimizer": "adam"}, "Give an optax optimiser"),
        (dial(), {"optimizer": optax.lbfgs()}, "A line search cannot"),
        ([jc.Myopic(), jc.EpsilonGreedy()], {"freeze": ()}, "different parameters"),
        (
            dial(),
            {"scenario": jc.Scenario.from_counts([[3, 1]], None, 1), "horizon": 1},
            "held out",
        ),
    ],
)
def test_refusals(start, options, message):
    with pytest.raises(jc.InputError, match=message):
        tune(start, **options)


@pytest.mark.parametrize(("noise", "least", "most"), [(0, 1, 1), (0.1, 5, 8)])
def test_noise_calls_for_more_experiments(noise, least, most, monkeypatch):
    """The simulator gives way to a parabola in log γ, with its top at γ = 1."""
    random = np.random.default_rng(0)

    def values(self, policies, experiments):
        self.count(len(policies) * len(experiments))
        heights = -0.005 * np.log([[policy.schedule.gamma] for policy in policies]) ** 2
        return heights + noise * random.normal(size=(len(policies), len(experiments)))

    monkeypatch.setattr(Trials, "values", values)
    start = jc.MCUCBSC(jc.Sqrt(30))
    fixed, free = (tune(start, freeze=(), final_experiments=0, rounds=most) for most in (1, 8))
    assert fixed.runs == 336
    assert least <= free.runs / fixed.runs <= most
    assert noise or free.policy.schedule.gamma == pytest.approx(1, abs=0.1)


def test_command_line_with_several_starts(tmp_path, capsys):
    flags = "--files 12 --capacity 40 --layout cyclic --horizon 300 --metric regret --steps 4"
    main(["tune", "MCUCBSC(Sqrt([0.02, 300]))", *flags.split(), "--out", str(tmp_path)])
    tuned = Tuned.load(tmp_path)
    stored = json.loads((tmp_path / "tuned.json").read_text())
    assert stored["policy"] == repr(tuned.policy) in capsys.readouterr().out
    assert tuned.change.mean < -tuned.change.ci95
    assert {visit.start for visit in tuned.history} == {0, 1}
    names = {path.name for path in tmp_path.iterdir()}
    assert names == {"tuned.json", "history.csv", "tuning.png", "tuning.pdf"}


def test_a_second_tuning_loses_nothing(tmp_path, monkeypatch, capsys):
    def command(**changes):
        result = dataclasses.replace(Tuned.load(STORED / "own-policy"), **changes)
        monkeypatch.setattr("jaxcache.cli.tune.tune", lambda *_, **__: result)
        main(["tune", "EpsilonGreedy()", "--out", str(tmp_path)])

    monkeypatch.setattr("jaxcache.report.style.save", lambda *arguments: None)
    command(runs=1)
    command(runs=1)
    with pytest.raises(SystemExit):
        command(runs=2, interrupted=True)
    assert Tuned.load(tmp_path).runs == 1
    command(runs=3)
    files = tmp_path.rglob("tuned.json")
    found = {str(file.parent.relative_to(tmp_path)): Tuned.load(file).runs for file in files}
    assert found == {".": 3, "interrupted": 2, "set-aside/1": 1}
    assert capsys.readouterr().out.count("Moved the earlier result") == 1
