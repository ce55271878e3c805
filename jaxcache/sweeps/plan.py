"""The runs that a sweep still lacks, cut into batches that compile as rarely as possible."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcache.running import batch
from jaxcache.sweeps.description import Sweep
from jaxcache.sweeps.table import CURVES

Room = Callable[[int, int], tuple[int, int]]


class Task(NamedTuple):
    """One batch, as indices into the sweep, and the shape that it is padded to."""

    points: np.ndarray  # [lanes]
    experiments: np.ndarray  # [lanes]
    policies: list[int]  # [settings]
    lanes: int
    settings: int

    @property
    def runs(self) -> int:
        return len(self.points) * len(self.policies)

    def arguments(self, sweep: Sweep) -> tuple:
        """What `compute` needs, here or on another machine."""
        policies = [sweep.policies[index] for index in self.policies]
        scenarios = [sweep.scenarios[index] for index in self.points]
        return sweep.job(self.points[0]), scenarios, self.experiments, policies, self.lanes, self.settings


def compute(job: batch.Job, scenarios: list, experiments: Any, policies: list, lanes: int, settings: int) -> dict:
    padded = policies + policies[-1:] * (settings - len(policies))
    result = batch.run_batch(job, scenarios, experiments, padded, lanes)
    return {name: getattr(result, name)[:, : len(policies)] for name in ("efficiency", *CURVES)}


def plan(sweep: Sweep, done: np.ndarray, room: Room = batch.room) -> list[list[Task]]:
    """Tasks in groups. Within a group they take about equally long."""
    horizons = [point.horizon for point in sweep.config.points]
    scenario_groups = _groups(range(len(horizons)), lambda i: (batch.batch_key(sweep.scenarios[i]), horizons[i]))
    policy_groups = _groups(range(len(sweep.policies)), lambda i: batch.batch_key(sweep.policies[i]))
    groups = []
    for points in scenario_groups:
        space = room(sweep.scenarios[points[0]].files, len(sweep.job(points[0]).periods))
        missing = ~done[points]
        groups += [list(_tasks(np.array(points), alike, missing[:, alike], space)) for alike in policy_groups]
    return [group for group in groups if group]


def _tasks(points: np.ndarray, policies: list[int], missing: np.ndarray, room: tuple[int, int]) -> Iterator[Task]:
    # After a sweep has grown, its new policies lack other runs than its old ones.
    for alike in _groups(range(len(policies)), lambda column: missing[:, column].tobytes()):
        rows, experiments = np.nonzero(missing[:, alike[0]])
        if not rows.size:
            continue
        settings = math.ceil(len(alike) / math.ceil(len(alike) / max(1, room[1] // 4)))
        lanes = batch.lanes_per_batch(len(rows), settings, room)
        for first in range(0, len(alike), settings):
            chosen = [policies[column] for column in alike[first : first + settings]]
            for part in (slice(lane, lane + lanes) for lane in range(0, len(rows), lanes)):
                yield Task(points[rows[part]], experiments[part], chosen, lanes, settings)


def _groups(items: Iterable[int], key: Callable[[int], Hashable]) -> list[list[int]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())
