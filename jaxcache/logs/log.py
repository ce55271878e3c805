"""A request log in memory."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxcache.core.scenario import Scenario
from jaxcache.demand.zipf import fit_skew
from jaxcache.logs.fit import Fit
from jaxcache.logs.periods import PeriodLength, count_periods, default_period, split
from jaxcache.logs.replay import replay_scenario


class Skipped(NamedTuple):
    """The rows of one file that were left out for one reason."""

    source: str
    reason: str
    rows: int
    first_line: int

    def __str__(self) -> str:
        rows = "1 row" if self.rows == 1 else f"{self.rows:,} rows"
        return f"{rows}: {self.reason} (first in line {self.first_line:,})"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Log:
    """Requests in time order. Row i is `counts[i]` requests for `ids[files[i]]` at `times[i]`."""

    ids: np.ndarray
    """The id of each object, as text, sorted."""
    sizes: np.ndarray
    """The largest size seen of each object, or 1 if the log has no sizes."""
    files: np.ndarray
    counts: np.ndarray
    times: np.ndarray | None
    """datetime64[us] in UTC, or None if the log has no times."""
    detected: dict[str, dict[str, str]]
    """For each file, its format and columns."""
    skipped: tuple[Skipped, ...]

    @property
    def requests(self) -> int:
        return int(self.counts.sum())

    @property
    def objects(self) -> int:
        return len(self.ids)

    @property
    def catalogue_bytes(self) -> int:
        """The sum of the objects' sizes."""
        return int(self.sizes.sum())

    @property
    def frequencies(self) -> np.ndarray:
        """The number of requests for each object."""
        return np.bincount(self.files, self.counts, self.objects).astype(np.int64)

    def scenario(
        self, period: PeriodLength, capacity: float | str = "4%", cost_weight: float = 1.0, feedback: str = "hits"
    ) -> Scenario:
        """The log as demand, for `simulate`, `rollout` and `tune`. File i is the object `ids[i]`.

        A period is a duration ("1min") or a number of requests (1000).
        """
        return replay_scenario(split(self, period), self.sizes, capacity, cost_weight, feedback)

    def fit(self, period: PeriodLength | None = None) -> Fit:
        """Fit Zipf popularity and the mean number of users a period."""
        period = default_period(self) if period is None else period
        frequencies = self.frequencies
        ranked = np.argsort(-frequencies, kind="stable")
        mean_users = self.requests / count_periods(self, period)
        return Fit(fit_skew(frequencies), mean_users, period, self.sizes[ranked])

    def __repr__(self) -> str:
        return f"Log(requests={self.requests}, objects={self.objects}, catalogue_bytes={self.catalogue_bytes})"
