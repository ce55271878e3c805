"""What is simulated: files, a cache, and users."""

import copy
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcache import checks
from jaxcache.backend.arrays import Number, Numbers
from jaxcache.backend.sums import stable_sum
from jaxcache.errors import InputError, unknown
from jaxcache.model import zipf
from jaxcache.model.arrivals import Arrivals, Poisson, average
from jaxcache.model.counted import Entries, Order, checked_entries, counted
from jaxcache.model.demand import Demand
from jaxcache.model.drift import Contexts, Drift, Rates
from jaxcache.model.predictions import Predictions, checked_predictions, for_predictions
from jaxcache.model.prices import Prices, checked_prices
from jaxcache.model.sampled import Arriving, ByRates, Sampled
from jaxcache.model.topology import OneCache, Topology
from jaxcache.model.world import World
from jaxcache.solvers.units import Units, to_units
from jaxcache.spec.parameters import parameters_of
from jaxcache.spec.signatures import keywords_of, shows

PAPER_SIZES = (1, 2, 4, 8, 16, 32, 64, 128)
PAPER_USERS = 50
LAYOUTS = ("given", "cyclic", "shuffled")
FEEDBACKS = ("hits", "full")

S = TypeVar("S", bound="Scenario")


class Scenario(eqx.Module):
    """Files with their sizes and popularity, and the cache that serves them.

    With v for `values` and c for `load_costs`, a run's efficiency is
    (Σ v·hits − w Σ c·loads) / Σ v·requests. The defaults are the model of Blasco and Gündüz (2014).

    Args:
        sizes: [files] each file's size S_f, in any unit. If it is a pandas Series or a mapping,
            other arguments with labels are matched to it by label.
        popularity: [files] request probabilities, or weights in proportion to them.
        capacity: M, as a number, as bytes ("2GB") or as a share of all content ("4%").
        max_users: U, by default 50. Each period has 0 to U users, uniformly. With `arrivals`, U is
            only the scale of θ, and by default twice the mean number of users.
        cost_weight: w, the price of loading a byte over the reward for serving one.
        skew: the ρ that MCUCBSC is told. By default it is fitted to `popularity`.
        layout: "given", or "shuffled" to deal the sizes out afresh in each experiment.
        drift: a `Drift`, such as `Crossfade()`, to make popularity change.
        feedback: "hits", or "full" to show the policy misses too.
        arrivals: an `Arrivals`, such as `Poisson(25)`, in place of the uniform number of users.
        features: [files, d] numbers that describe each file, for the policy.
        values: what a hit earns, as one number or [files]. By default, the file's size.
        load_costs: what a load costs, in the same way.
        fractional: whether the cache may hold parts of files.
        predictions: a `NoisyOracle`, or predicted requests as [periods, files], dense or sparse.
        context: [periods, d] numbers that are known before each period.
        warm_up: so many first periods count for nothing but what a policy learns and loads in them.
            They are part of the horizon.

    Attributes:
        unit: the size of one of the whole units that solvers work in. Most arguments are
            attributes too. Other attributes are the engine's.

    Raises:
        InputError: if an argument is out of range, or has the wrong shape.

    Example:
        >>> import jaxcache as jc
        >>> scenario = jc.Scenario([1, 2, 4], [0.5, 0.3, 0.2], capacity=3, values=1)
        >>> scenario.files, scenario.values.tolist(), scenario.load_costs.tolist()
        (3, [1.0, 1.0, 1.0], [1.0, 2.0, 4.0])
    """

    sizes: Numbers
    capacity: Number
    max_users: Number
    cost_weight: Number
    skew: Number | None
    unit: Number
    features: Numbers | None
    context: Numbers | None
    predictions: Predictions
    feedback: str = eqx.field(static=True)
    fractional: bool = eqx.field(static=True)
    layout_index: np.int32 | Numbers  # So that the layouts share a compiled program.
    weights: Numbers | None  # None for Zipf's law, where `skew` and `plateau` decide.
    plateau: Number
    prices: Prices
    demand: Demand
    topology: Topology
    units: Units

    def __init__(
        self,
        sizes: Any,
        popularity: Any,
        capacity: Any,
        max_users: Any = None,
        cost_weight: Any = 1.0,
        *,
        skew: Any = None,
        layout: str = "given",
        drift: Drift | None = None,
        feedback: str = "hits",
        arrivals: Arrivals | None = None,
        features: Any = None,
        values: Any = None,
        load_costs: Any = None,
        fractional: bool = False,
        predictions: Any = None,
        context: Any = None,
        warm_up: int = 0,
        _plateau: Any = 0.0,
        _demand: Demand | None = None,
        _ids: Sequence | None = None,
    ) -> None:
        per_file = {"values": values, "load_costs": load_costs, "features": features}
        ids = _ids or checks.labels(sizes) or checks.labels(popularity)
        ids = ids or _shared_labels(per_file | {"predictions": predictions})
        self.sizes = _per_file("sizes", sizes, ids, above=True)
        if checks.traced(self.sizes):
            raise InputError(
                "sizes is traced. Build each Scenario outside jit, and stack them with "
                "jax.tree.map."
            )
        self.capacity = checks.capacity(capacity, float(self.sizes.sum()))
        self.units = to_units(self.sizes, self.capacity)
        self.unit = self.units.unit
        self.topology = OneCache()
        self.layout_index = np.int32(LAYOUTS.index(checks.choice("layout", layout, LAYOUTS)))
        self.fractional = checks.flag("fractional", fractional)
        self.cost_weight = _cost_weight(cost_weight)
        self.prices = checked_prices(values, load_costs, self.files, ids)

        if _demand is not None and (drift, arrivals) != (None, None):
            raise InputError(
                "Counts and rates fix the demand, so drift and arrivals have no effect. "
                "Leave them out."
            )
        demand = _sampled(drift, arrivals, max_users) if _demand is None else _demand
        if isinstance(demand, Sampled):
            periods = checks.whole("warm_up", warm_up, 0, (demand.length or checks.MAX_HORIZON) - 1)
            demand = dataclasses.replace(demand, warm_up=np.int32(periods))
        self.max_users = _max_users(max_users, demand)
        is_zipf = popularity is None and skew is not None
        self.weights = None if is_zipf else _weights(popularity, self.files, ids)
        if skew is None and not checks.traced(self.weights):
            skew = zipf.fit_skew(np.asarray(self.weights))
        self.skew = None if skew is None else checks.number("skew", skew, 0, 100)
        self.plateau = checks.number("plateau", _plateau, 0, 1e9)

        self.feedback = checks.choice("feedback", feedback, FEEDBACKS)
        self.features = None if features is None else _features(features, self.files, ids)
        self.context = None if context is None else _context(context, drift)
        self.predictions = checked_predictions(predictions, self.files, ids)
        self.demand = for_predictions(demand, self.predictions)
        for name, rows in self.rows_given.items():
            if demand.length not in (None, rows):
                raise InputError(
                    f"{name} has {rows:,} rows for {demand.length:,} periods. Give one for each."
                )

    @classmethod
    @shows(keywords_of(__init__, "self", "popularity"))
    def zipf(
        cls,
        files: int = 400,
        capacity: Any = 512,
        max_users: Any = None,
        skew: Any = 0.56,
        cost_weight: Any = 1.0,
        layout: str = "shuffled",
        *,
        sizes: Sequence[float] | float = PAPER_SIZES,
        plateau: Any = 0.0,
        **options: Any,
    ) -> "Scenario":
        """The paper's scenario: the file of rank k has popularity ∝ (k + plateau)^−skew.

        Args:
            files: F.
            skew: ρ.
            layout: "cyclic" repeats `sizes` down the ranks, and "shuffled" then permutes them in
                each experiment. Features and prices stay with their ranks.
            sizes: one size, or several that repeat.
            plateau: above 0, it flattens the head (the Zipf–Mandelbrot law).
            **options: the other keywords of `Scenario`.

        Returns:
            A scenario. The other arguments are as in `Scenario`.

        Example:
            >>> import jaxcache as jc
            >>> jc.Scenario.zipf(files=100, capacity="10%", sizes=1).capacity
            10.0
        """
        files = checks.whole("files", files, 1, checks.MAX_FILES)
        pattern = _per_file("sizes", [sizes] if np.isscalar(sizes) else sizes, None, above=True)
        return cls(
            np.resize(pattern, files),
            None,
            capacity,
            max_users,
            cost_weight,
            skew=checks.number("skew", skew),
            layout=checks.choice("layout", layout, ("shuffled", "cyclic")),
            _plateau=plateau,
            _ids=ids_of_columns(None, sizes if len(pattern) == files else None, options),
            **_known(options),
        )

    @classmethod
    def from_counts(
        cls, counts: Any, sizes: Any = None, capacity: Any = "4%", **options: Any
    ) -> "Scenario":
        """Replay a matrix of requests exactly, as a log is replayed.

        Args:
            counts: [periods, files] whole numbers, dense or sparse. A DataFrame's columns name the
                files, and other arguments with labels are matched to them.
            sizes: [files], or one number. By default, 1.
            capacity: as in `Scenario`.
            **options: the other keywords of `Scenario`. Also `catalogue` ("known" by default), and
                `warm_up` as a share of the requests, as in `Log.scenario`.

        Returns:
            A scenario whose U is the number of requests in the busiest period. A policy is told
            that of the busiest period so far, unless you give `max_users`.

        Example:
            >>> import jaxcache as jc
            >>> jc.Scenario.from_counts([[3, 0, 1], [2, 5, 0]], capacity=1).max_users
            7.0
        """
        entries, files = checked_entries("counts", counts)
        options = _matched_to(counts, sizes, options)
        sizes = sizes_for("counts", files, sizes, options["_ids"])
        return replayed(entries, sizes, capacity, **options)

    @classmethod
    def from_rates(
        cls, rates: Any, sizes: Any = None, capacity: Any = "4%", step: int = 1, **options: Any
    ) -> "Scenario":
        """Draw Poisson requests by given rates, afresh in each experiment.

        Args:
            rates: [steps, files] the expected requests a period. Labels count as in `from_counts`.
            sizes: [files], or one number. By default, 1.
            capacity: as in `Scenario`.
            step: the periods for which each row holds.
            **options: the other keywords of `Scenario`. `context` may have a row for each step.

        Returns:
            A scenario of steps × `step` periods.
        """
        options = _matched_to(rates, sizes, options)
        rates = checks.matrix("rates", rates, "[steps, files]", 0, checks.MAX_USERS)
        if checks.traced(rates):
            raise InputError("rates is traced. Build the Scenario outside jit and vmap.")
        sizes = sizes_for("rates", rates.shape[1], sizes, options["_ids"])
        step = checks.whole("step", step, 1, checks.MAX_HORIZON // len(rates))
        mean = rates.sum(1).mean()
        mean = checks.number("The mean of the rates' sums", mean, 0, checks.MAX_USERS, above=True)
        if options.get("context") is not None:
            context = _context(options["context"], None)
            options["context"] = context.repeat(step, 0) if len(context) == len(rates) else context
        demand = ByRates(Rates(shares=rates / mean, step=step), Poisson(mean), mean)
        return cls(sizes, rates.sum(0), capacity, _demand=demand, **_known(options))

    @property
    def files(self) -> int:
        """F, the number of files."""
        return self.sizes.shape[-1]

    @property
    def values(self) -> Any:
        """[files] what a hit earns."""
        return self.sizes if self.prices.values is None else self.prices.values

    @property
    def load_costs(self) -> Any:
        """[files] what a load costs, before the cost weight."""
        return self.sizes if self.prices.load_costs is None else self.prices.load_costs

    @property
    def layout(self) -> str:
        """Which rank has which size."""
        index = self.layout_index
        return "varied" if checks.traced(index) or np.ptp(index) else LAYOUTS[np.max(index)]

    @property
    def popularity(self) -> Float[Array, " files"]:
        """[files] request probabilities, before any drift."""
        if self.weights is None:
            assert self.skew is not None
            weights = zipf.weights(self.files, self.skew, self.plateau)
        else:
            weights = jnp.asarray(self.weights)
        return weights / stable_sum(weights)

    @property
    def priced(self) -> bool:
        """Whether reward and cost are in anything but bytes."""
        return not self.prices.in_bytes or self.topology.gains is not None

    @property
    def rows_given(self) -> dict[str, int]:
        """The periods for which `context` and `predictions` have rows."""
        rows = {"predictions": getattr(self.predictions, "length", None)}
        rows["context"] = None if self.context is None else self.context.shape[-2]
        return {name: number for name, number in rows.items() if number is not None}

    def context_at(self, world: World, period: Array) -> Float[Array, " d"] | None:
        if self.context is None:
            return self.demand.context(world, period)
        return jnp.take(self.context, period - 1, axis=0, mode="clip")

    def __repr__(self) -> str:
        names = ["files", "capacity", "max_users", "skew", "cost_weight", "layout", "feedback"]
        if checks.traced(self.plateau) or np.any(self.plateau):
            names.append("plateau")
        names += [name for name in ("priced", "fractional", "predictions") if getattr(self, name)]
        parts = [f"{name}={getattr(self, name)}" for name in names]
        warm_up = self.demand.unscored
        if self.demand.sampled and (checks.traced(warm_up) or np.any(warm_up)):
            parts.append(f"warm_up={warm_up}")
        return f"<Scenario {', '.join(filter(None, [*parts, repr(self.demand)]))}>"


def replayed(
    entries: Entries,
    sizes: Any,
    capacity: Any,
    *,
    catalogue: str = "known",
    warm_up: Any = 0,
    _order: Order | None = None,
    **options: Any,
) -> Scenario:
    """The scenario of given requests. Its popularity is that of the scored periods."""
    files = len(sizes)
    demand = counted(entries, files, catalogue, warm_up, _order)
    totals = entries.by_file(files, demand.warm_up)
    if not totals.any():
        when = " after the warm-up" if warm_up else ""
        raise InputError(f"There is no request{when}. Give at least one.")
    in_warm_up = entries.by_file(files) - totals
    if options.get("skew") is None and in_warm_up.any():
        options["skew"] = zipf.fit_skew(in_warm_up)
    if options.get("max_users") is None:
        busiest = np.maximum.accumulate(np.concatenate([[0], entries.by_period()]))
        demand = dataclasses.replace(demand, busiest=busiest.astype(np.int32))
        options["max_users"] = busiest[-1]
    return Scenario(sizes, totals, capacity, _demand=demand, **_known(options))


def with_cache(
    scenario: S, capacity: Any = None, cost_weight: Any = None, feedback: Any = None
) -> S:
    """The same demand for another cache."""
    changes: dict[str, Any] = {}
    if capacity is not None:
        capacity = checks.capacity(capacity, float(scenario.sizes.sum()))
        units = to_units(scenario.sizes, capacity)
        changes |= {"capacity": capacity, "units": units, "unit": units.unit}
    if cost_weight is not None:
        changes["cost_weight"] = _cost_weight(cost_weight)
    if feedback is not None:
        changes["feedback"] = checks.choice("feedback", feedback, FEEDBACKS)
    changed = copy.copy(scenario)
    vars(changed).update(changes)
    return changed


def sizes_for(name: str, files: int, sizes: Any, ids: Sequence | None) -> np.ndarray:
    """The sizes of a matrix's columns."""
    checks.whole(f"The number of columns of {name}", files, 1, checks.MAX_FILES)
    if sizes is None or np.isscalar(sizes):
        sizes = np.full(files, 1 if sizes is None else sizes)
    sizes = _per_file("sizes", sizes, ids, above=True)
    if len(sizes) != files:
        raise InputError(
            f"{name} has {files} columns, but there are {len(sizes)} sizes. Give one for each."
        )
    return sizes


def ids_of_columns(matrix: Any, sizes: Any, options: Mapping[str, Any]) -> list | None:
    """The labels of a matrix's columns. Those of a bare matrix are in the order of the sizes."""
    own = checks.columns(matrix)
    if own is not None:
        return own
    ids = checks.labels(sizes) or _shared_labels(options)
    if ids is not None and set(ids) == set(range(len(ids))) and ids != list(range(len(ids))):
        raise InputError(
            f"The files have the labels {ids[:3]!r:.60} and so on, which could be their numbers or "
            "their names. Sort by label, or give arrays with no labels."
        )
    return ids


def _shared_labels(options: Mapping[str, Any]) -> list | None:
    """Where the sizes have no labels, the other arguments must agree on the order of the files."""
    found = {
        name: checks.labels(options.get(name)) for name in ("values", "load_costs", "features")
    }
    found["predictions"] = checks.columns(options.get("predictions"))
    labelled = {name: labels for name, labels in found.items() if labels is not None}
    first = next(iter(labelled), None)
    for name, labels in labelled.items():
        if first is not None and list(map(str, labels)) != list(map(str, labelled[first])):
            raise InputError(
                f"{first} and {name} list the files in different orders, and nothing says which is "
                "right. Give sizes with labels, in the order of your other arrays."
            )
    return None if first is None else labelled[first]


def _matched_to(matrix: Any, sizes: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The options with the ids of the matrix's columns, and rows in the order of its own."""
    options = options | {"_ids": ids_of_columns(matrix, sizes, options)}
    if not hasattr(matrix, "columns"):
        return options
    for name in ("context", "predictions"):
        rows = checks.labels(options.get(name))
        if rows is not None and len(set(rows)) == len(matrix) and set(rows) == set(matrix.index):
            options[name] = options[name].loc[matrix.index]
    return options


def _known(options: dict[str, Any]) -> dict[str, Any]:
    """The options, if all are keywords of `Scenario`."""
    keywords = list(keywords_of(Scenario))
    for name in options:
        if name == "catalogue":
            raise InputError(f"{name} is for given requests, and these are drawn. Leave it out.")
        if name not in (*keywords[3:], "_ids"):
            raise unknown("keyword", name, keywords[3:])
    return options


def _cost_weight(value: Any) -> Any:
    return checks.number("cost_weight", value, 0, 1e12)


def _sampled(drift: Any, arrivals: Any, max_users: Any) -> Demand:
    if not isinstance(drift, Drift | None):
        raise InputError(
            f"drift is {drift!r:.60}. Give a Drift, such as Reshuffle(10000) or Crossfade(10000)."
        )
    if not isinstance(arrivals, Arrivals | None):
        raise InputError(
            f"arrivals is {arrivals!r:.60}. Give an Arrivals, such as Poisson(25) or Daily(25)."
        )
    for part in filter(None, (drift, arrivals)):
        check_single_values(part)
    if arrivals is None and drift is not None and drift.sets_load:
        # A number from 0 to U could not follow the load.
        most = PAPER_USERS if max_users is None else max_users
        arrivals = Poisson(checks.number("max_users", most, 1, checks.MAX_USERS) / 2)
    return Sampled(drift) if arrivals is None else Arriving(drift, arrivals, average(arrivals))


def _max_users(given: Any, demand: Demand) -> Any:
    if given is None:
        twice_the_mean = 2 * demand.mean_users(PAPER_USERS)
        given = (jnp if checks.traced(twice_the_mean) else math).ceil(twice_the_mean)
    if not checks.traced(given):
        most = checks.MAX_USERS if type(demand) is Sampled else checks.MAX_REQUESTS
        given = checks.whole("max_users", given, 1, most)
    return checks.number("max_users", given)


def _per_file(name: str, values: Any, ids: Sequence | None, *, above: bool = False) -> Any:
    array = checks.numbers(name, checks.by_id(values, ids, name), 0, 1e18, above=above)
    if array.ndim != 1 or not 1 <= array.size <= checks.MAX_FILES:
        raise InputError(
            f"{name} has shape {array.shape}. Give a list of 1 to {checks.MAX_FILES:,} numbers."
        )
    return array


def _weights(popularity: Any, files: int, ids: Sequence | None) -> Any:
    weights = _per_file("popularity", popularity, ids)
    if len(weights) != files:
        raise InputError(
            f"There are {files} sizes but {len(weights)} popularities. Give one of each for "
            "every file."
        )
    if not checks.traced(weights) and not weights.any():
        raise InputError(
            "popularity is 0 for every file. Give at least one file a popularity above 0."
        )
    return weights / weights.max()


def _features(features: Any, files: int, ids: Sequence | None) -> Any:
    features = checks.table("features", checks.by_id(features, ids), "[files, d]")
    if len(features) != files:
        raise InputError(
            f"features has {len(features)} rows for {files} files. Give a row for each file."
        )
    return features


def _context(context: Any, drift: Drift | None) -> Any:
    if isinstance(drift, Contexts):
        raise InputError("Contexts gives the context, and so does context=. Leave one of them out.")
    return checks.table("context", context, "[periods, d]")


def check_single_values(component: Any) -> None:
    """A run takes one value of each parameter, in range. `jax.tree.map` can have made others."""
    for name, value, (low, high, above) in parameters_of(component):
        if value is not None:
            checks.number(f"{type(component).__name__}'s {name}", value, low, high, above=above)
