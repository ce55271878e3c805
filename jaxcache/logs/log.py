"""A request log in memory, and the scenarios that replay it."""

import dataclasses
import datetime
import inspect
import numbers
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcache import checks
from jaxcache.errors import InputError
from jaxcache.logs import inputs
from jaxcache.logs.fit import Fit
from jaxcache.logs.periods import PeriodLength, count_periods, periods_in, round_period, split
from jaxcache.model.counted import Order
from jaxcache.model.network import Network, replayed_by_region
from jaxcache.model.predictions import NoisyOracle
from jaxcache.model.prices import InBytes
from jaxcache.model.scenario import Scenario, replayed
from jaxcache.model.zipf import fit_skew


class Skipped(NamedTuple):
    """The rows of one file that were left out for one reason. `first_line` is 0 if unknown."""

    source: str
    reason: str
    rows: int
    first_line: int

    def __str__(self) -> str:
        rows = "1 row" if self.rows == 1 else f"{self.rows:,} rows"
        first = f" (first in line {self.first_line:,})" if self.first_line else ""
        return f"{rows}: {self.reason}{first}"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Log:
    """Requests in time order. Row i is `counts[i]` requests for `ids[files[i]]` at `times[i]`.

    `read_log` makes one.
    """

    ids: np.ndarray
    """The id of each object, as text. They are sorted, by value if all are whole numbers."""
    sizes: np.ndarray
    """The room that each object takes: its largest size, or 1 if the log has no sizes."""
    files: np.ndarray
    counts: np.ndarray
    times: np.ndarray | None
    """datetime64[us] in UTC, or None if the log has no times."""
    detected: dict[str, dict[str, str]]
    """For each file, its format, the role of each column, and the columns that went unused."""
    skipped: tuple[Skipped, ...]
    warnings: tuple[str, ...] = ()
    """The rows that were skipped as unreadable."""
    _: dataclasses.KW_ONLY
    regions: tuple[str, ...] = ()
    """The names in the region column, sorted, if one was given."""
    origins: np.ndarray | None = None
    """Row i came from `regions[origins[i]]`."""
    sent: np.ndarray | None = None
    """The mean bytes of each object's responses. None stands for `sizes`."""
    columns: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """Each row's text in the columns that `keep` named."""

    @property
    def requests(self) -> int:
        """The number of requests."""
        return int(self.counts.sum())

    @property
    def objects(self) -> int:
        """The number of objects in the catalogue."""
        return len(self.ids)

    @property
    def catalogue_bytes(self) -> int:
        """The sum of the objects' sizes."""
        return int(self.sizes.sum())

    @property
    def mean_sizes(self) -> np.ndarray:
        """Each object's mean logged size, which is what a hit on it earns."""
        return self.sizes.astype(float) if self.sent is None else self.sent

    @property
    def frequencies(self) -> np.ndarray:
        """The number of requests for each object."""
        return np.bincount(self.files, self.counts, self.objects).astype(np.int64)

    @property
    def ordered(self) -> bool:
        """Whether the log records the order of its requests, which a count table does not."""
        return bool(self.counts.max() <= 1)

    @property
    def has_counts(self) -> bool:
        """Whether the log was read from a count table."""
        return any("count_column" in each for each in self.detected.values())

    @property
    def has_sizes(self) -> bool:
        """Whether a column or a catalogue gave sizes. Otherwise each object has size 1."""
        has_column = any("size_column" in each for each in self.detected.values())
        return has_column or bool(self.sizes.max() > 1)

    def head(self, requests: int) -> "Log":
        """The first requests, with the whole catalogue.

        Args:
            requests: how many to keep. A shorter log is kept whole.

        Returns:
            A log with the same ids and sizes.

        Example:
            >>> import jaxcache as jc
            >>> jc.read_log([7, 7, 3, 9]).head(3).frequencies.tolist()
            [1, 2, 0]
        """
        if not isinstance(requests, numbers.Integral) or requests < 1:
            raise InputError(f"Cannot take {requests!r} requests. Give a whole number from 1.")
        if requests >= self.requests:
            return self
        so_far = np.cumsum(self.counts)
        last = np.searchsorted(so_far, requests)
        head = self.take(np.arange(last + 1))
        head.counts[last] -= so_far[last] - requests
        return head

    def split(self, share: float = 0.5) -> tuple["Log", "Log"]:
        """Cut the log in two, to tune on one part and judge on the other.

        A count table is cut at the nearest change of time, as it does not say which requests of a
        day came first.

        Args:
            share: the share of the requests in the first part.

        Returns:
            The first part and the rest. Both keep the whole catalogue: every id and size.
        """
        if not isinstance(share, numbers.Real) or not 0 < share < 1:
            raise InputError(f"Cannot split a log at {share!r}. Give a share between 0 and 1.")
        before = np.cumsum(self.counts)[:-1]  # the requests before each row but the first
        possible = (before > 0) & (before < self.requests)
        if not self.ordered:
            possible &= self.times is not None and self.times[1:] != self.times[:-1]
        if not possible.any():
            raise InputError("Cannot split one request, or a count table with only one time.")
        distances = np.where(possible, np.abs(before - share * self.requests), np.inf)
        cut = 1 + distances.argmin()
        return self.take(slice(cut)), self.take(slice(cut, None))

    def take(self, rows: slice | np.ndarray) -> "Log":
        """The rows that a slice, a mask or rising indices select, with the whole catalogue."""
        return dataclasses.replace(
            self,
            files=self.files[rows],
            counts=self.counts[rows],
            times=None if self.times is None else self.times[rows],
            origins=None if self.origins is None else self.origins[rows],
            columns={name: column[rows] for name, column in self.columns.items()},
        )

    def with_objects(self, ids: np.ndarray) -> "Log":
        """The same rows over a catalogue that has their ids. A new object gets the median size."""
        place = {name: at for at, name in enumerate(ids)}
        places = np.array([place.get(name, -1) for name in self.ids], np.int32)
        stays = places >= 0
        sizes = np.full(len(ids), int(np.median(self.sizes)), np.int64)
        sizes[places[stays]] = self.sizes[stays]
        sent = sizes.astype(float)
        sent[places[stays]] = self.mean_sizes[stays]
        return dataclasses.replace(self, ids=ids, sizes=sizes, sent=sent, files=places[self.files])

    def scenario(
        self,
        period: PeriodLength,
        capacity: float | str = "4%",
        cost_weight: float = 1.0,
        feedback: str = "full",
        *,
        catalogue: str = "seen",
        warm_up: float | PeriodLength = 0,
        features: Any = None,
        context: Any = None,
        predictions: Any = None,
        values: Any = None,
        load_costs: Any = None,
        fractional: bool = False,
        next_times: Any = None,
    ) -> Scenario:
        """The log as demand, for `simulate`, `rollout` and `tune`. File i is the object `ids[i]`.

        `features`, `context`, `predictions`, `values` and `load_costs` may also name columns that
        were read with `keep`, as in "price" or "genre,year".

        Args:
            period: a duration ("1min") or a number of requests (1000).
            capacity: bytes, or a share of the catalogue such as "4%". With no sizes, a number
                counts objects, and a size such as "1MB" is refused.
            cost_weight: w, the weight of what is loaded.
            feedback: "full" shows a policy every request, and "hits" only those that hit.
            catalogue: with "seen" a policy can load an object only after the period of its first
                request. "known" lets it load any object from the start.
            warm_up: the first periods, in which a policy runs but is not scored. Give their
                number, a share of the requests (0.5) or a duration ("1h").
            features: [objects, d], or a mapping or DataFrame by id. Columns give each object the
                cells of its first row.
            context: [periods, d]. Columns give each period the cells of its first row.
            predictions: [periods, objects], a DataFrame whose columns are ids, or a `NoisyOracle`.
                A column of the log holds the id that was predicted for each request or, in a count
                table, the predicted count.
            values: what a hit earns: one number, [objects], or a mapping by id. A column gives the
                mean over an object's requests. The default is `mean_sizes`.
            load_costs: what a load costs, in the same forms. The default is `sizes`.
            fractional: whether a cache may hold parts of objects.
            next_times: for a rule's `request.next`, a column or an array that predicts for each
                request when its object is next requested. Time counts this log's requests from 1,
                and a number below 1 means "never".

        Returns:
            A scenario whose demand is the log's.

        Raises:
            InputError: if the period does not suit the log, or a column was not kept.

        Example:
            >>> import jaxcache as jc
            >>> log = jc.read_log({"id": ["a", "b", "a"], "size": [10, 90, 10]})
            >>> log.scenario(1, capacity="90%").sizes.tolist()
            [10.0, 90.0]
        """
        keywords = self._keywords(locals())
        order = self._order(keywords.pop("next_times"), predictions)
        return replayed(split(self, period), self.sizes, capacity, _order=order, **keywords)

    def network(
        self,
        period: PeriodLength,
        capacity: float | str = "4%",
        *,
        coverage: Any = None,
        capacities: Any = None,
        gains: Any = None,
        **options: Any,
    ) -> Network:
        """The log as the demand of several caches. The other arguments are those of `scenario`.

        Args:
            coverage: each region's caches, nearest first, as a mapping by name or a list in the
                order of `regions`. By default each region has one cache of its own.
            capacities: each cache's capacity, in place of `capacity`.
            gains: shaped like `coverage`, the share of a request's value that a hit there earns.
            **options: the keywords of `scenario`.

        Returns:
            A network whose regions request what the log says.

        Raises:
            InputError: if the log was read with no `region_column`.
        """
        if self.origins is None:
            raise InputError(
                "The log has no regions. Read it with region_column=..., or use "
                "Network(log.scenario())."
            )
        arguments = inspect.signature(self.scenario).bind(period, capacity, **options)
        arguments.apply_defaults()
        keywords = self._keywords(arguments.arguments)
        if keywords.pop("next_times") is not None:
            raise InputError("next_times is for rules, which run on one cache. Leave it out.")
        for each in capacities if checks.is_list(capacities) else ():
            self._check_capacity(each)
        keywords["gains"] = self._by_region("gains", gains)
        keywords["coverage"] = self._by_region("coverage", coverage)
        cells = self.origins.astype(np.int64) * self.objects + self.files
        demand = split(dataclasses.replace(self, files=cells), period)
        return replayed_by_region(
            demand, len(self.regions), self.sizes, capacity, capacities=capacities, **keywords
        )

    def fit(self, period: PeriodLength | None = None) -> Fit:
        """Fit Zipf popularity, by maximum likelihood, and the mean number of users a period.

        Args:
            period: a duration or a number of requests. The default suits the log.

        Returns:
            The fit, whose `scenario` is a stationary model of the log.
        """
        period = round_period(self) if period is None else period
        frequencies = self.frequencies
        ranked = np.argsort(-frequencies, kind="stable")[: np.count_nonzero(frequencies)]
        mean_users = self.requests / count_periods(self, period)
        return Fit(fit_skew(frequencies[ranked]), mean_users, period, self.sizes[ranked])

    def _keywords(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments of `scenario` that the model takes as keywords, with columns as arrays."""
        given = {name: value for name, value in arguments.items() if name != "self"}
        period = given.pop("period")
        self._check_capacity(given.pop("capacity"))
        if isinstance(given["warm_up"], str | datetime.timedelta | np.timedelta64):
            given["warm_up"] = periods_in(self, period, given["warm_up"])
        if hasattr(given["predictions"], "columns"):
            given["_ids"] = list(self.ids)
        if inputs.columns_named(given["features"]):
            given["features"] = inputs.features(self, given["features"])
        if inputs.columns_named(given["context"]):
            given["context"] = inputs.context(self, given["context"], period)
        if inputs.columns_named(column := given["predictions"]):
            given["predictions"] = inputs.predictions(self, column, period, self.has_counts)
        for name in ("values", "load_costs"):
            if inputs.columns_named(given[name]):
                given[name] = inputs.prices(self, given[name])
            elif isinstance(given[name], str):
                given[name] = float(given[name])
        for name in ("features", "values", "load_costs"):
            given[name] = checks.by_id(given[name], list(self.ids), name)
        if given["values"] is None and (self.mean_sizes != self.sizes).any():
            given["values"] = InBytes(self.mean_sizes)
        return given

    def _order(self, next_times: Any, predictions: object) -> Order | None:
        """The requests one by one, unless this is a count table."""
        if not self.ordered:
            return None
        asked = slice(None) if self.counts.all() else self.counts > 0
        files = self.files[asked].astype(np.int32, copy=False)
        if next_times is None:
            return Order(files)
        if isinstance(predictions, NoisyOracle):
            raise InputError(
                "Both next_times and a NoisyOracle predict requests. Give one of them."
            )
        return Order(files, inputs.next_times(self, next_times)[asked])

    def _check_capacity(self, capacity: object) -> None:
        is_bytes = isinstance(capacity, str) and re.search(r"(?i)\d[\s.]*[a-z]+\s*$", capacity)
        if is_bytes and not self.has_sizes:
            raise InputError(
                f"capacity is {capacity!r}, but the log has no sizes. Give a number of objects or "
                "a share such as '4%', or read the log with a --size-column."
            )

    def _by_region(self, name: str, lists: Any) -> Any:
        if not isinstance(lists, Mapping):
            return lists
        by_name = {str(region): each for region, each in lists.items()}
        missing = [region for region in self.regions if region not in by_name]
        if missing:
            raise InputError(
                f"{name} lacks the log's region {missing[0]!r:.60}. Give its list, or [] for none."
            )
        return [by_name[region] for region in self.regions]

    def __repr__(self) -> str:
        totals = f"requests={self.requests}, objects={self.objects}"
        return f"Log({totals}, catalogue_bytes={self.catalogue_bytes})"
