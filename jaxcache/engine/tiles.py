"""The one way in which runs are cut into batches: simulations, sweeps and tuning all use it."""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcache.backend import platform
from jaxcache.engine import blocks, effort
from jaxcache.engine.batch import Batch, Job, memory_limit
from jaxcache.engine.programs import MOST_PROGRAMS
from jaxcache.engine.reports import values_reported
from jaxcache.engine.stacking import batch_key, groups
from jaxcache.model.scenario import Scenario
from jaxcache.policies.policy import Policy
from jaxcache.policies.strategy import Strategy
from jaxcache.solvers import knapsack
from jaxcache.spec.parameters import users_classes

GROUPS_AT_ONCE = MOST_PROGRAMS // 3
_FILL_CELLS = 2048 * 400  # Runs × files that keep a large GPU busy. Padding below this is free.


class Limits(NamedTuple):
    """What a machine takes."""

    devices: int
    cells: int  # Runs × files on a device at once,
    memory: int  # and bytes.
    fixed_length: bool
    host: "Limits | None" = None  # Those of the cores beside an accelerator.


def local_limits() -> Limits:
    target = platform.default()
    devices = platform.devices()
    memory = memory_limit(devices[0]) or 2**31
    limits = Limits(len(devices), target.tile_cells, memory // 2, target.fixed_length)
    if not platform.has_host():
        return limits
    with platform.on_host():
        return limits._replace(host=local_limits())


def bytes_per_run(
    scenarios: Sequence[Scenario], job: Job, fixed_length: bool, policy: Strategy | None = None
) -> int:
    """A first guess at the device memory that one run needs. XLA has the last word."""
    scenario = scenarios[0]
    cells = scenario.topology.rows * scenario.files
    needed = 200 * cells + 100 * len(job.periods)
    if policy is not None:
        stops = job.horizon if job.record else len(job.periods)
        needed += 8 * (stops + 2) * values_reported(scenario, policy)
    if scenario.features is not None:
        needed += 8 * scenario.features.size
    if job.record:
        needed += 10 * cells * job.horizon
    if fixed_length:
        capacity = max(int(each.units.of_capacity(each.capacity)) for each in scenarios)
        needed += knapsack.table_width(scenario.files, capacity) * (scenario.files // 4 + 80)
        needed += 12 * blocks.MOST_REQUESTS
    return needed


class Tile(NamedTuple):
    """A batch, as indices."""

    points: np.ndarray  # [lanes]
    experiments: np.ndarray  # [lanes]
    policies: list[int]  # [settings]
    shape: tuple[int, int]
    on_host: bool
    group: int  # Tiles of one group have the same programs.


class Grid(NamedTuple):
    """Every policy, in every scenario, for some experiments."""

    scenarios: Sequence[Scenario]
    jobs: Sequence[Job]  # One for each scenario.
    policies: Sequence[Strategy]
    experiments: Sequence[int]

    def batch(self, tile: Tile) -> Batch:
        return Batch(
            job=self.jobs[tile.points[0]],
            scenarios=[self.scenarios[point] for point in tile.points],
            experiments=[self.experiments[index] for index in tile.experiments],
            policies=[self.policies[column] for column in tile.policies],
            shape=tile.shape,
            on_host=tile.on_host,
        )


def cut(
    grid: Grid,
    limits: Limits,
    missing: np.ndarray | None = None,
    shape: tuple[int, int] | None = None,
    pad: bool = True,
) -> list[list[Tile]]:
    """Runs in groups of like tiles.

    Args:
        missing: [points, policies, experiments] the runs that are wanted. By default, all.
        shape: the lanes and settings of a tile, as far as they fit, for a caller that comes back
            with other runs.
        pad: whether a CPU's tile may get the usual number of lanes, though it needs fewer.
    """
    if missing is None:
        missing = np.ones((len(grid.scenarios), len(grid.policies), len(grid.experiments)), bool)
    found: list[list[Tile]] = []
    for points, columns in _alike(grid):
        scenarios = [grid.scenarios[point] for point in points]
        job, policy = grid.jobs[points[0]], grid.policies[columns[0]]
        # All the runs count, wanted or not, so that a resumed sweep keeps to one kind of device.
        runs = len(points) * len(columns) * len(grid.experiments)
        runs = min(runs, math.prod(shape)) if shape else runs
        too_few = limits.host and runs < effort.runs_for_a_card(scenarios[0], policy, job.horizon)
        own = limits.host if limits.host and too_few else limits
        for team in _lacking_the_same(missing[points], columns):
            rows, experiments = np.nonzero(missing[points, team[0]])
            lanes = np.array(points)[rows], experiments
            size = _shape(scenarios, policy, job, own, shape or (len(rows), len(team)))
            if shape is None and (pad or own.fixed_length):
                size = _padded(scenarios, policy, job, own, size, len(rows))
            found.append(list(_tiles(lanes, team, size, own is not limits, group=len(found))))
    return found


def in_turn(like_tiles: list[list[Tile]]) -> list[Tile]:
    """Groups advance together, so that the time left is steady and a partial sweep shows them all.

    Only so many do at once, since compiled programs are freed.
    """
    placed = [
        ((number // GROUPS_AT_ONCE, index / len(group)), tile)
        for number, group in enumerate(like_tiles)
        for index, tile in enumerate(group)
    ]
    return [tile for _, tile in sorted(placed, key=lambda pair: pair[0])]


def on_the_host(tiles: Sequence[Tile]) -> str:
    """The end of a sentence that names the devices. It is empty unless some runs pass them by."""
    runs = sum(len(tile.points) * len(tile.policies) for tile in tiles if tile.on_host)
    if not runs:
        return ""
    return f", except for {runs:,} runs that go to the host's cores, as a card would take longer"


def _alike(grid: Grid) -> Iterator[tuple[list[int], list[int]]]:
    """Points and policies that can share a batch."""

    def point_key(point: int) -> Hashable:
        return batch_key(grid.scenarios[point]), grid.jobs[point].horizon

    points = groups(range(len(grid.scenarios)), point_key)
    columns = groups(range(len(grid.policies)), lambda column: batch_key(grid.policies[column]))
    return itertools.product(points, columns)


def _lacking_the_same(missing: np.ndarray, columns: list[int]) -> list[list[int]]:
    wanted = [column for column in columns if missing[:, column].any()]
    return groups(wanted, lambda column: missing[:, column].tobytes())


def _most_runs(scenarios: Sequence[Scenario], policy: Strategy, job: Job, limits: Limits) -> int:
    """On one device at once."""
    in_memory = limits.memory // bytes_per_run(scenarios, job, limits.fixed_length, policy)
    return max(1, min(limits.cells // effort.cells(scenarios[0], limits.fixed_length), in_memory))


def _shape(
    scenarios: Sequence[Scenario],
    policy: Strategy,
    job: Job,
    limits: Limits,
    wanted: tuple[int, int],
) -> tuple[int, int]:
    """The lanes and settings of the fewest equal tiles that hold those that are `wanted`."""
    runs = _most_runs(scenarios, policy, job, limits)
    settings = _even(wanted[1], max(1, runs // min(4, wanted[0])))
    lanes = _even(wanted[0], limits.devices * max(1, runs // settings))
    return lanes + -lanes % limits.devices, settings


def _padded(
    scenarios: Sequence[Scenario],
    policy: Strategy,
    job: Job,
    limits: Limits,
    shape: tuple[int, int],
    needed: int,
) -> tuple[int, int]:
    """The shape with a usual number of lanes, whose programs serve other numbers of experiments.

    That is unless the padding would take longer than a new program.
    """
    lanes, settings = shape
    each = lanes // limits.devices
    most = max(1, _most_runs(scenarios, policy, job, limits) // settings)
    if limits.fixed_length:
        usual = min(most, 2 ** math.ceil(math.log2(each)))
        worth_it = each * settings * effort.cells(scenarios[0], True) < _FILL_CELLS
    else:
        usual = most
        if _may_be_costly(policy):
            return shape
        work = settings * effort.work(scenarios[0], policy, job.horizon)
        padding = (usual - each) * math.ceil(needed / lanes) * work
        worth_it = padding < effort.COMPILING and limits.devices <= 4
    return (limits.devices * usual, settings) if worth_it else shape


def _may_be_costly(policy: Strategy) -> bool:
    """A user's own `decide` can do any amount of work, such as solving a linear program."""
    if not isinstance(policy, Policy):
        return True  # A rule's runs go one after another, so padding would be paid in full.
    if users_classes(type(policy)) and type(policy).decide is not Policy.decide:
        return True
    return any(_may_be_costly(part) for part in vars(policy).values() if isinstance(part, Policy))


def _tiles(
    lanes: tuple[np.ndarray, np.ndarray],
    team: list[int],
    shape: tuple[int, int],
    on_host: bool,
    group: int,
) -> Iterator[Tile]:
    points, experiments = lanes
    for first in range(0, len(team), shape[1]):
        policies = team[first : first + shape[1]]
        for lane in range(0, len(points), shape[0]):
            part = slice(lane, lane + shape[0])
            yield Tile(points[part], experiments[part], policies, shape, on_host, group)


def _even(total: int, most: int) -> int:
    """The size of the fewest equal parts."""
    return math.ceil(total / math.ceil(total / most))
