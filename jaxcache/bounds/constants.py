"""The constants in the paper's bounds. Every set that fits counts, the empty one too."""

from typing import NamedTuple

import numpy as np

from jaxcache import checks
from jaxcache.errors import InputError, unknown
from jaxcache.model.network import Network
from jaxcache.model.sampled import Sampled
from jaxcache.model.scenario import Scenario
from jaxcache.solvers import knapsack

MAX_ENUMERATED = 20
_ROUNDING = 1e-12  # Rewards this close, as a share, are equal.
_NEEDED = ("r_opt", "delta_l", "m_u", "m_l")


class Constants(NamedTuple):
    """A set is good if its reward is at least α r_opt, else bad."""

    r_opt: float  # The best set's reward per period.
    delta_u: float  # α r_opt less the worst bad set's reward.
    delta_l: float  # α r_opt less the best bad set's reward.
    m_u: float  # The largest cost of a switch between two sets.
    m_l: float  # The same between two good sets: 0 just if only one is good.
    ell: float  # ℓ = 6 / (g⁻¹(Δ_l))², where g(Λ) = U M_u Λ.


def constants(scenario: Scenario, alpha: float = 1.0, **given: float) -> Constants:
    """The scenario's constants, exactly.

    All are computed if at most 20 files fit, or if α = 1, the optimum is unique and `Exact` takes
    the scenario.

    Args:
        scenario: the paper's model: one cache, fixed sizes and popularity, and hits alone.
        alpha: the share of the optimum that makes a set good.
        **given: those of `r_opt`, `delta_l`, `m_u` and `m_l` that cannot be computed.

    Raises:
        InputError: naming the condition that fails, or the constants to give.

    Example:
        >>> import jaxcache as jc
        >>> found = jc.theory.constants(jc.Scenario([1, 1], [0.75, 0.25], capacity=1, max_users=8))
        >>> print(found.r_opt, found.delta_l)
        3.0 2.0
    """
    _check_scenario(scenario)
    alpha = checks.number("alpha", alpha, 0, 1, above=True)
    found = _computed(scenario, alpha)
    for name in given:
        if name not in _NEEDED:
            raise unknown("constant", name, _NEEDED)
        if name in found:
            raise InputError(
                f"{name} is given, but here it is computed: {found[name]:.12g}. Leave it out."
            )
    known = found | given
    missing = [name for name in _NEEDED if name not in known]
    if missing:
        raise InputError(
            f"{', '.join(missing)} cannot be computed here. That takes at most {MAX_ENUMERATED} "
            "files that fit, or else α = 1, a unique optimum and a capacity that Exact() takes. "
            f"Give {'=..., '.join(missing)}=..."
        )
    r_opt = checks.number("r_opt", known["r_opt"], 0, above=True)
    delta_u = alpha * r_opt  # The worst set is the empty one.
    delta_l = checks.number("delta_l", known["delta_l"], 0, delta_u, above=True)
    m_u = checks.number("m_u", known["m_u"], 0, above=True)
    m_l = checks.number("m_l", known["m_l"], 0, m_u)
    ell = 6 / (delta_l / (float(scenario.max_users) * m_u)) ** 2
    return Constants(r_opt, delta_u, delta_l, m_u, m_l, ell)


def _check_scenario(scenario: Scenario) -> None:
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"scenario is {scenario!r:.60}. "
            "Give a Scenario, such as jc.Scenario.zipf(layout='cyclic')."
        )
    if checks.traced(scenario):
        raise InputError(
            "The bounds are computed in NumPy, not under jit, vmap or grad. Call them outside."
        )
    if isinstance(scenario, Network):
        raise InputError("The bounds hold for one cache, and this is a network. Give a Scenario.")
    if type(scenario.demand) is not Sampled or scenario.demand.drifts:
        raise InputError(
            f"The bounds need a fixed popularity and 0 to U users, not {scenario.demand!r}. "
            "Leave it out."
        )
    if scenario.demand.unscored:
        raise InputError("The bounds count every period from the first. Leave warm_up out.")
    if scenario.layout == "shuffled" and np.ptp(scenario.sizes) > 0:
        raise InputError(
            "The bounds need fixed sizes, and layout='shuffled' deals them afresh in each "
            "experiment. Use layout='cyclic', or list the sizes in Scenario(...)."
        )
    if scenario.prices.values is not None or scenario.prices.load_costs is not None:
        raise InputError(
            "The bounds need a file's value and load cost to be its size. "
            "Leave values and load_costs out."
        )
    if scenario.fractional:
        raise InputError("The bounds hold for whole files. Leave fractional out.")
    if scenario.feedback != "hits":
        raise InputError(
            f"The bounds need feedback='hits', not {scenario.feedback!r}. Leave feedback out."
        )


def _computed(scenario: Scenario, alpha: float) -> dict[str, float]:
    """Those constants that can be computed. As in a run, solver units decide what fits."""
    units = np.asarray(scenario.units.sizes, np.int64)
    room = int(scenario.units.of_capacity(scenario.capacity))
    fits = units <= room
    sizes = np.asarray(scenario.sizes, np.float64)
    rewards = sizes * float(scenario.max_users) / 2 * _popularity(scenario)
    if not rewards[fits].any():
        raise InputError(
            "No requested file fits, so r_opt is 0 and no set is bad. Give a larger capacity."
        )
    if fits.sum() <= MAX_ENUMERATED:
        return _by_enumeration(rewards[fits], sizes[fits], units[fits], room, alpha)
    if room <= knapsack.capacity_limit(scenario.files):
        return _by_table(rewards[fits], sizes[fits], units[fits], room, alpha)
    return {}


def _popularity(scenario: Scenario) -> np.ndarray:
    """`scenario.popularity` in float64."""
    if scenario.weights is None:
        ranks = np.arange(1.0, scenario.files + 1)
        assert scenario.skew is not None
        weights = (ranks + float(scenario.plateau)) ** -float(scenario.skew)
    else:
        weights = np.asarray(scenario.weights, float)
    return weights / weights.sum()


def _by_enumeration(
    rewards: np.ndarray, sizes: np.ndarray, units: np.ndarray, room: int, alpha: float
) -> dict:
    reward = _of_each_set(rewards)
    size = _of_each_set(sizes)
    feasible = _of_each_set(units) <= room
    r_opt = reward[feasible].max()
    good = feasible & (reward >= alpha * r_opt * (1 - _ROUNDING))
    # A switch loads a part of one good set that lies outside another.
    part_of_good = _within_any(good)
    outside_good = _within_any(good[::-1])  # Reversing an array takes complements.
    return {
        "r_opt": r_opt,
        "delta_l": alpha * r_opt - reward[feasible & ~good].max(),
        "m_u": size[feasible].max(),
        "m_l": size[part_of_good & outside_good].max(),
    }


def _of_each_set(values: np.ndarray) -> np.ndarray:
    """[2^files] each set's total. Bit f of the index says whether the set holds file f."""
    totals = np.zeros(1, values.dtype)
    for value in values:
        totals = np.concatenate([totals, totals + value])
    return totals


def _within_any(marked: np.ndarray) -> np.ndarray:
    """[2^files] whether each set is a subset of a marked one."""
    within = marked.copy()
    for file in range(len(marked).bit_length() - 1):
        pairs = within.reshape(-1, 2, 2**file)
        pairs[:, 0] |= pairs[:, 1]
    return within


def _by_table(
    rewards: np.ndarray, sizes: np.ndarray, units: np.ndarray, room: int, alpha: float
) -> dict:
    r_opt, second = _two_best(rewards, units, room)
    found = {"r_opt": r_opt, "m_u": _two_best(sizes, units, room)[0]}
    if alpha == 1 and second < r_opt * (1 - _ROUNDING):
        found |= {"delta_l": r_opt - second, "m_l": 0.0}
    return found


def _two_best(values: np.ndarray, units: np.ndarray, room: int) -> tuple[float, float]:
    """The totals of the two best feasible sets. They are equal if the optimum is not unique."""
    best = np.zeros(room + 1)
    second = np.full(room + 1, -np.inf)
    for value, size in zip(values, units, strict=True):
        best_with = best[: room + 1 - size] + value
        second_with = second[: room + 1 - size] + value
        displaced = np.minimum(best[size:], best_with)
        second[size:] = np.max([second[size:], second_with, displaced], axis=0)
        best[size:] = np.maximum(best[size:], best_with)
    return best[room], second[room]
