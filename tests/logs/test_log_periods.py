"""Periods, the fit and `jaxcache inspect`."""

import datetime as dt
import json
from collections import Counter

import numpy as np
import pytest
import tyro
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

from jaxcache.cli.inspect import Inspect
from jaxcache.errors import InputError
from jaxcache.logs import read_log
from jaxcache.logs.periods import split
from jaxcache.plots import rank_frequency

T0 = 1_710_331_200
ROWS = st.lists(
    st.tuples(st.integers(0, 200), st.sampled_from("abcd"), st.integers(1, 3)),
    min_size=1,
    max_size=20,
)


def demand(log, period):
    offsets, files, counts = split(log, period)
    assert (offsets.dtype, files.dtype, counts.dtype) == (np.int64, np.int32, np.int32)
    entries = list(zip(log.ids[files], counts, strict=True))
    return [entries[offsets[i] : offsets[i + 1]] for i in range(len(offsets) - 1)]


@settings(derandomize=True, max_examples=50, deadline=None)
@given(ROWS, st.integers(1, 50), st.booleans())
def test_periods_match_a_plain_loop(rows, length, with_counts):
    times, ids, counts = zip(*rows, strict=True)
    log = read_log({"time": times, "id": ids, "count": counts if with_counts else None})
    requests = [
        (time - min(times), id)
        for time, id, count in sorted(rows, key=lambda row: row[0])
        for _ in range(count if with_counts else 1)
    ]
    by_time = [
        Counter(id for time, id in requests if start <= time < start + length)
        for start in range(0, requests[-1][0] + 1, length)
    ]
    by_number = [
        Counter(id for _, id in requests[i : i + length]) for i in range(0, len(requests), length)
    ]
    assert demand(log, f"{length}s") == [sorted(period.items()) for period in by_time]
    assert demand(log, length) == [sorted(period.items()) for period in by_number]


def test_forms_of_a_period():
    log = read_log({"time": np.arange(2000) * 9, "id": np.zeros(2000, int)}, time_unit="s")
    for period in [
        "1.5h",
        "90 minutes",
        "5400S",
        dt.timedelta(minutes=90),
        np.timedelta64(90, "m"),
        "600req",
    ]:
        assert split(log, period).counts.tolist() == [600, 600, 600, 200]
    assert split(log, "1,000").counts.tolist() == [1000, 1000]
    for period in ["1m", "0s", "fast", 0, -1, 2.5, True, dt.timedelta(0)]:
        with pytest.raises(InputError, match="--period"):
            split(log, period)
    with pytest.raises(InputError, match="limit is 5,000,000"):
        split(log, "1ms")
    with pytest.raises(InputError, match="no times"):
        split(read_log({"id": [1]}), "1s")


@pytest.mark.parametrize("period", ["1s", "1h", "1d"])
@pytest.mark.parametrize(("strays", "named"), [([10**9], "2001-"), ([2**32], "2106-")])
def test_stray_times_are_named(period, strays, named):
    times = [*range(T0, T0 + 50), *strays]
    log = read_log({"time": times, "id": np.mod(times, 7)})
    with pytest.raises(InputError, match=f"The time {named}"):
        split(log, period)
    assert split(log, 10).counts.sum() == len(times)


def test_skew_is_the_maximum_likelihood_one():
    # With two objects the likelihood peaks at 2^ρ = the ratio of their counts.
    assert read_log({"id": ["a", "b"], "count": [10, 80]}).fit().skew == pytest.approx(3)
    assert read_log({"id": ["a", "b", "c"]}).fit().skew == read_log({"id": ["a"]}).fit().skew == 0
    weights = np.arange(1, 201) ** -0.8
    ids = np.random.default_rng(0).choice(200, 200_000, p=weights / weights.sum())
    assert read_log({"id": ids}).fit().skew == pytest.approx(0.8, abs=0.01)


def test_a_fit_becomes_a_scenario():
    log = read_log({"id": ["a", "b"], "count": [2, 8], "size": [30, 70], "time": [0, 200]})
    fit = log.fit("1min")
    assert fit.mean_users == 2.5
    scenario = fit.scenario(capacity="80%")
    np.testing.assert_allclose(scenario.sizes, [70, 30])
    np.testing.assert_allclose(scenario.popularity, [0.8, 0.2], rtol=1e-6)
    assert (scenario.capacity, scenario.max_users) == (80, 5)


def test_rank_frequency_plot():
    log = read_log({"id": ["a", "b"], "count": [2, 8]})
    observed, fitted = rank_frequency(log, ax=Figure().subplots()).lines
    np.testing.assert_allclose([observed.get_ydata(), fitted.get_ydata()], [[8, 2], [8, 2]])


def test_inspect(tmp_path, capsys):
    path, plot = tmp_path / "log.csv", tmp_path / "plot.svg"
    path.write_text(f"time,name,size\n{T0},a,10\n{T0 + 90},a,20\n{T0 + 100},b,5\nnever,c,1\n")
    flags = [str(path), "--id-column", "name"]
    tyro.cli(Inspect, args=[*flags, "--json", "--period", "1min", "--plot", str(plot)]).run()
    summary = json.loads(capsys.readouterr().out)
    expected = {"requests": 3, "objects": 2, "catalogue_bytes": 25, "requested_bytes": 35}
    expected |= {"span_seconds": 100, "share_seen_once": 0.5, "mean_users": 1.5}
    assert {name: summary[name] for name in expected} == expected
    assert "<svg" in plot.read_text()

    path.write_text(path.read_text() + "1000000000,a,1\n")
    tyro.cli(Inspect, args=[*flags, "--size-column", "none"]).run()
    report = capsys.readouterr().out
    for words in ["1 row: unreadable time (first in line 5)", "has size 1", "The time 2001-"]:
        assert words in report
