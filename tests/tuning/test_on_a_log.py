"""Tuning on a log, and `compare`, as functions and as commands."""

import shutil

import numpy as np
import pytest
from scipy import stats
from tuning.tuning_support import LOG, STORED

import jaxcache as jc
from jaxcache.cli import main
from jaxcache.report.dataset import as_dataset
from jaxcache.report.estimates import estimate, named
from jaxcache.studies.compare import compare
from jaxcache.tuning import Tuned
from jaxcache.tuning.metrics import metric_of
from jaxcache.tuning.trials import Trials, workloads_of
from jaxcache.tuning.tuned import Estimate

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(plateau|at its bound|is noisy|start is kept|led in the search)"
)
FLAGS = ["--period", "10", "--capacity", "3", "--steps", "2"]
REPLAY = {"period": 10, "capacity": 3, "experiments": 8, "checkpoints": 10, "eviction": False}


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    monkeypatch.setattr("jaxcache.report.style.save", lambda *arguments: None)
    monkeypatch.setattr("jaxcache.sweeps.api.write_report", lambda *arguments: None)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.json")}


def tuned_by_command(out, *flags):
    flags = [*FLAGS, *flags, "--final-experiments", "8", "--out", str(out)]
    main(["tune", "LFU(discount=0.999)", "--log", str(LOG), *flags])
    return Tuned.load(out)


@pytest.mark.slow
def test_a_log_is_judged_on_its_later_half_with_an_interval_over_time():
    log = jc.read_log(LOG)
    start = jc.LFU(discount=0.999)
    tuned = jc.tune(start, log.scenario(10, 3), steps=2, final_experiments=8)
    later = log.scenario(10, 3, warm_up=60)
    result = jc.simulate(later, tuned.policy, None, 8, checkpoints=range(66, 121, 6))
    assert tuned.after.mean == pytest.approx(result.efficiency.mean())
    over_experiments = stats.t.ppf(0.975, 7) * stats.sem(result.efficiency)
    assert tuned.after.ci95 == pytest.approx(over_experiments, abs=1e-6)
    before = jc.simulate(later, tuned.start, None, 8, checkpoints=range(66, 121, 6))
    lead = (result.reward - result.cost) - (before.reward - before.cost)
    blocks = np.diff(lead.mean(0), prepend=0) / 60
    assert tuned.change.ci95 == pytest.approx(stats.t.ppf(0.975, 9) * stats.sem(blocks), abs=1e-6)

    # What the search sees is the first half, whatever follows it.
    first, _ = log.split(0.5)
    alone = jc.tune(start, first.scenario(10, 3), steps=2, final_experiments=0)
    assert alone.history == tuned.history


def test_the_requests_of_the_score_do_not_choose_the_answer():
    """A short memory suits the first part, and loses to the start on the steady rest."""
    random = np.random.default_rng(0)
    shifting = np.repeat(np.arange(12), 50)
    steady = random.choice(12, 600, p=np.r_[0.2, np.full(11, 0.8 / 11)])
    first, rest = (jc.read_log({"id": ids}).scenario(5, 1) for ids in (shifting, steady))
    start = jc.LFU(jc.Every(1), discount=0.999)
    options = {"steps": 1, "experiments": 2, "final_experiments": 2, "freeze": "schedule"}
    with pytest.warns(UserWarning, match="led in the search"):
        tuned = jc.tune(start, first, score_on=rest, **options)
    assert tuned.policy.discount < 0.9
    assert tuned.change.mean < 0


@pytest.mark.parametrize("metric", ["efficiency", "hit_ratio", "regret"])
def test_the_interval_over_time_is_that_of_a_table(metric):
    """The log's periods have unequal traffic, so other methods would differ."""
    ids = np.random.default_rng(0).zipf(1.5, 600) % 12
    scenario = jc.read_log({"id": ids, "size": 1 + ids % 4}).scenario(10, 8)
    policy = jc.LFU()
    workloads = workloads_of([policy], scenario, None)
    trials = Trials(workloads, metric_of(metric), seed=0, experiments=1, together=1)
    pair = {"usual": policy, "quick": jc.LFU(jc.Every(1))}
    _, (usual, quick) = trials.scores(list(pair.values()), range(1), workloads)
    runs = {name: jc.simulate(scenario, pair[name], None, 1, checkpoints=10) for name in pair}
    results = as_dataset(runs)
    name = metric.replace("hit_ratio", "object_hit_ratio")
    table = [each[1].item() for each in estimate(results, name, named(results, "usual"))]
    assert Estimate.of(quick - usual) == pytest.approx(table, rel=1e-4)


def test_a_users_metric_has_a_score_on_a_log_and_no_interval_over_time(tmp_path):
    scenario = jc.read_log(LOG).scenario(10, 3)
    options = {"steps": 1, "final_experiments": 8, "survey": False, "freeze": "schedule"}
    tuned = jc.tune(jc.LFU(discount=0.999), scenario, metric=lambda r: r.hits[-1], **options)
    later = jc.simulate(jc.read_log(LOG).scenario(10, 3, warm_up=60), tuned.policy, None, 8)
    assert tuned.after.mean == pytest.approx(later.hits[:, -1].mean())
    assert np.isnan(tuned.change.ci95)
    assert "nan" not in repr(tuned) + "".join(tuned.warnings)
    tuned.save(tmp_path)
    assert repr(Tuned.load(tmp_path)) == repr(tuned)


def test_tune_scores_on_the_later_half_with_fair_defaults(tmp_path, capsys):
    tuned = tuned_by_command(tmp_path)
    terms = 'first 50% of the log, with the catalogue "seen" and the feedback "full"'
    assert terms in capsys.readouterr().out
    assert tuned.setup["horizons"] == [60]
    replayed = jc.replay(LOG, policy=f"load_policy({str(tmp_path)!r})", warm_up=0.5, **REPLAY)
    assert replayed.efficiency.isel(policy=-1).mean() == pytest.approx(tuned.after.mean)


@pytest.mark.slow
def test_compare_tunes_on_the_first_part_and_keeps_its_folder_consistent(tmp_path, capsys):
    def run(*flags, rivals=("LFU(solver=Greedy())",)):
        usual = ["--experiments", "8", "--checkpoints", "10", "--no-eviction", "--out", tmp_path]
        main(["compare", *map(str, [LOG, *FLAGS, *usual, *flags]), "--policy", *rivals])
        return jc.load(tmp_path / "comparison")

    results = run()
    assert "first 600 of 1,200 requests" in capsys.readouterr().out
    tuned = Tuned.load(tmp_path / "tuning-1")
    assert tuned.setup["horizons"] == [60]
    assert tuned.setup["parameters"] == ["discount", "schedule.periods"]
    assert tuned.policy.solver == jc.SkipMisfits()
    assert (results.catalogue, results.feedback) == ("seen", "full")
    assert results.policy[1] == repr(tuned.policy)
    assert (results.total_requests.isel(checkpoint=-1) == 600).all()

    before = contents(tmp_path)
    for flags, reason in [
        (["--steps", "3"], "was tuned with steps = 2"),
        (["--capacity", "3", "4"], "scenarios = 1"),
        (["--seed", "1"], "it has seed = 0"),
    ]:
        with pytest.raises(SystemExit):
            run(*flags)
        assert reason in capsys.readouterr().err
        assert contents(tmp_path) == before

    grown = run(rivals=["LFU(discount=0.9)", "LFU(solver=Greedy())"])
    assert Tuned.load(tmp_path / "tuning-1") == tuned
    assert Tuned.load(tmp_path / "tuning-2").start.discount == 0.9
    assert repr(tuned.policy) in grown.policy

    redone = run("--steps", "3", "--if-changed", "redo")
    assert redone.policy[1] == repr(Tuned.load(tmp_path / "tuning-1").policy)
    assert Tuned.load(tmp_path / "set-aside" / "1" / "tuning-1") == tuned


def test_compare_is_a_function_that_needs_no_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = compare(LOG, policy="LFU()", steps=2, progress=False, **REPLAY)
    assert str(results.label[1].item()).startswith("tuned LFU")
    assert (results.total_requests.isel(checkpoint=-1) == 600).all()
    assert not list(tmp_path.iterdir())


def test_an_older_comparison_opens_and_does_not_resume(tmp_path):
    out = shutil.copytree(STORED / "compared", tmp_path / "out")
    before = contents(out)
    assert jc.load(out / "comparison").efficiency.notnull().all()
    assert isinstance(Tuned.load(out / "tuning-1").policy, jc.CostAwareUCB)
    with pytest.raises(jc.InputError, match=r"older release.*Choose another --out"):
        compare(LOG, policy="CostAwareUCB()", steps=2, out=out, **REPLAY)
    assert contents(out) == before
