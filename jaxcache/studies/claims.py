"""The paper's eleven claims, as checks on the sweeps of one layout. Differences are paired."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxcache.report.estimates import with_interval

INFORMED, MYOPIC = "Informed()", "Myopic(Every(10))"
MCUCBSC, GREEDY = "MCUCBSC(Every(10))", "EpsilonGreedy(0.1, Every(10))"
_CUCB, _CUCBSC, _CUCBSC_SQRT = "CUCB()", "CUCBSC(Every(10))", "CUCBSC(Sqrt(2))"
_MCUCBSC_SQRT, _GREEDY_ALWAYS = "MCUCBSC(Sqrt(2))", "EpsilonGreedy(0.1, Every(1))"

VERDICTS = ("holds", "unclear", "fails")
NEAR = 0.25  # "Near" and "about" mean within this share of the value that is named.


class Check(NamedTuple):
    statement: str
    mean: float
    half: float
    verdict: str


Claims = dict[str, list[Check]]


def check(quantity: str, values: xr.DataArray, low: float = -np.inf, high: float = np.inf) -> Check:
    """Whether the mean's 95% interval lies between `low` and `high`, in the worst of the cases."""
    mean, half = with_interval(values)
    margin = np.minimum(mean - low, high - mean)
    grade = xr.where(margin > half, 0, xr.where(-margin >= half, 2, 1))  # An index into VERDICTS.
    worst = np.lexsort((np.ravel(margin), -np.ravel(grade)))[0]
    case = dict(zip(mean.dims, np.unravel_index(worst, mean.shape), strict=True))
    if low == -np.inf:
        statement = f"{quantity} < {high:g}"
    elif high == np.inf:
        statement = f"{quantity} > {low:g}"
    else:
        statement = f"{quantity} from {low:g} to {high:g}"
    if case:
        places = [f"{dim} {mean[dim].values[i]}".removeprefix("policy ") for dim, i in case.items()]
        statement += f" (worst: {', '.join(places)})"
    return Check(statement, float(mean[case]), float(half[case]), VERDICTS[int(grade[case])])


def overall(checks: Iterable[Check]) -> str:
    return max((check.verdict for check in checks), key=VERDICTS.index)


def claims(results: Mapping[str, xr.Dataset]) -> Claims:
    """The checks of each claim. Policies are found by their labels, which every release shares."""
    results = {
        name: sweep.assign_coords(policy=sweep.label.values) for name, sweep in results.items()
    }
    percent = {name: 100 * sweep.efficiency for name, sweep in results.items()}
    return (
        _over_time(results["time"])
        | _by_skew(percent["skew"])
        | _by_capacity(percent["capacity"])
        | _by_users(percent["mean_users"])
        | _by_files(percent["files"])
    )


def ranges(results: Mapping[str, xr.Dataset]) -> list[list[str]]:
    """For each part of claims 6 and 11, the values of ρ or F at which it holds.

    The paper names no range for either claim, so a verdict at the ends of ours is not all.
    """
    by_skew, by_files = (
        100 * results[name].efficiency.assign_coords(policy=results[name].label.values)
        for name in ("skew", "files")
    )
    learners = by_files.sel(policy=[MCUCBSC, GREEDY])
    loss = _of(by_files, INFORMED) - learners
    parts = [
        ("6", "All rise from the ρ before", by_skew.diff("skew"), 0, np.inf),
        ("6", f"All are above {1 - NEAR:.0%}", by_skew, 100 * (1 - NEAR), np.inf),
        (
            "6",
            "(Δ, ε)-greedy is below MCUCBSC",
            _of(by_skew, MCUCBSC) - _of(by_skew, GREEDY),
            0,
            np.inf,
        ),
        ("11", "Both lose about 5 points", loss, 5 * (1 - NEAR), 5 * (1 + NEAR)),
        ("11", "Both rise from the F before", learners.diff("files"), 0, np.inf),
        ("11", "Myopic falls from the F before", _of(by_files, MYOPIC).diff("files"), -np.inf, 0),
    ]
    rows = []
    for number, part, values, low, high in parts:
        axis, symbol = ("skew", "ρ") if number == "6" else ("files", "F")
        verdicts = {
            at: check(part, values.sel({axis: at}), low, high).verdict for at in values[axis].values
        }
        holds = [f"{at:g}" for at, verdict in verdicts.items() if verdict == "holds"]
        rows.append([number, part, f"{symbol} = {', '.join(holds)}" if holds else "nowhere"])
    return rows


def _over_time(results: xr.Dataset) -> Claims:
    final = results.isel(checkpoint=-1).astype(float)

    def less(first: str, second: str, total: str = "regret") -> Check:
        difference = _of(final[total], first) - _of(final[total], second)
        return check(f"{total.replace('_', ' ')} of {first} − {second}", difference, high=0)

    def trade(first: str, second: str) -> Check:
        calm, busy = sorted(
            (first, second), key=lambda policy: float(_of(final.switching_regret, policy).mean())
        )
        return less(busy, calm, "sampling_regret")

    halfway = _of(results.regret, MCUCBSC).isel(checkpoint=results.sizes["checkpoint"] // 2 - 1)
    late_growth = _of(final.regret, MCUCBSC) - (1 + NEAR) * halfway
    plain_best = min(
        (_CUCB, _CUCBSC, _CUCBSC_SQRT), key=lambda policy: float(_of(final.regret, policy).mean())
    )
    return {
        "Both MCUCBSC variants have less regret than any CUCBSC.": [
            less(MCUCBSC, plain_best),
            less(_MCUCBSC_SQRT, plain_best),
        ],
        "In regret, CUCBSC with Sqrt(2) < with Every(10) < CUCB, and (Δ, ε)-greedy < ε-greedy.": [
            less(_CUCBSC_SQRT, _CUCBSC),
            less(_CUCBSC, _CUCB),
            less(GREEDY, _GREEDY_ALWAYS),
        ],
        "MCUCBSC has less regret with Every(10) than with Sqrt(2), and it is nearly flat "
        "after the start.": [
            less(MCUCBSC, _MCUCBSC_SQRT),
            check(f"regret at N − {1 + NEAR:g} × regret at N/2", late_growth, high=0),
        ],
        "Policies with less switching regret have more sampling regret.": [
            trade(_CUCB, _CUCBSC),
            trade(_CUCBSC, _CUCBSC_SQRT),
            trade(MCUCBSC, _MCUCBSC_SQRT),
            trade(_GREEDY_ALWAYS, GREEDY),
        ],
    }


def _by_skew(efficiency: xr.DataArray) -> Claims:
    flat = efficiency.sel(skew=0)
    steep = efficiency.sel(skew=4)
    return {
        "At small ρ, Informed is near 4% and MCUCBSC is negative.": [
            _near("Informed at ρ = 0", _of(flat, INFORMED), 4),
            check("MCUCBSC at ρ = 0", _of(flat, MCUCBSC), high=0),
        ],
        "Efficiency rises with ρ and all approach 100%, with (Δ, ε)-greedy below MCUCBSC.": [
            check("rise from the previous ρ", efficiency.diff("skew"), low=0),
            check("efficiency at ρ = 4", steep, low=100 * (1 - NEAR)),
            check(
                "(Δ, ε)-greedy − MCUCBSC at ρ = 4", _of(steep, GREEDY) - _of(steep, MCUCBSC), high=0
            ),
        ],
    }


def _by_capacity(efficiency: xr.DataArray) -> Claims:
    small = efficiency.sel(capacity="1%")
    large = efficiency.sel(capacity="10%")
    return {
        "Informed gets 5% with a 1% cache and 27% with a 10% cache, and all grow a "
        "little slower than M.": [
            _near("Informed at 1%", _of(small, INFORMED), 5),
            _near("Informed at 10%", _of(large, INFORMED), 27),
            check("rise from the previous M", efficiency.diff("capacity"), low=0),
            check("efficiency at 10% − 10 × that at 1%", large - 10 * small, high=0),
        ]
    }


def _by_users(efficiency: xr.DataArray) -> Claims:
    few = efficiency.sel(mean_users=[1, 2, 4])
    many = efficiency.sel(mean_users=slice(16, None))
    close = many.sel(policy=[MCUCBSC, GREEDY]) - (1 - NEAR) * _of(many, INFORMED)
    return {
        "At Ū = 1 and 2 all learning policies are negative.": [
            check(
                "efficiency", few.sel(mean_users=[1, 2], policy=[MCUCBSC, GREEDY, MYOPIC]), high=0
            )
        ],
        "MCUCBSC and (Δ, ε)-greedy are negative for Ū ≤ 4, and near Informed for Ū ≥ 16.": [
            check("efficiency for Ū ≤ 4", few.sel(policy=[MCUCBSC, GREEDY]), high=0),
            check(f"efficiency − {1 - NEAR:g} × Informed's for Ū ≥ 16", close, low=0),
        ],
        "Myopic is positive for Ū ≥ 16.": [check("efficiency", _of(many, MYOPIC), low=0)],
    }


def _by_files(efficiency: xr.DataArray) -> Claims:
    learners = efficiency.sel(policy=[MCUCBSC, GREEDY])
    return {
        "MCUCBSC and (Δ, ε)-greedy lose about 5 points at small F and rise with F, and "
        "Myopic falls with F.": [
            _near(
                "loss against Informed at F = 48",
                (_of(efficiency, INFORMED) - learners).sel(files=48),
                5,
            ),
            check("rise from the previous F", learners.diff("files"), low=0),
            check(
                "Myopic's rise from the previous F", _of(efficiency, MYOPIC).diff("files"), high=0
            ),
        ]
    }


def _of(values: xr.DataArray, policy: str) -> xr.DataArray:
    return values.sel(policy=policy).reset_coords(drop=True)


def _near(quantity: str, values: xr.DataArray, target: float) -> Check:
    return check(quantity, values, (1 - NEAR) * target, (1 + NEAR) * target)
