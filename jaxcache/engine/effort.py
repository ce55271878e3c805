"""Rough counts of a run's effort, which choose a batch's size and device but never a result.

The unit of work is what a core spends on one file in one epoch: about 3 ns.
"""

import math

from jaxcache.bounds import baseline
from jaxcache.engine import blocks
from jaxcache.model.scenario import Scenario
from jaxcache.model.topology import SeveralCaches
from jaxcache.policies.strategy import Strategy
from jaxcache.rules.rule import Rule
from jaxcache.solvers import knapsack, sorting

COMPILING = 5e8  # The work that a core does in the time that it takes to compile.
_REQUEST = 3  # The work of a request,
_PHASE = 10  # that of a file when the popularity changes,
_FAR_FILE = 3  # and that of a file in a catalogue that does not fit a core's cache.
_NEAR_FILES = 12_800  # So many do fit.

# A card's program, as `benchmarks/prices.py` counts it for a T4.
_KERNEL = 1500  # The work that a core does in the time of a kernel, with some of its bytes,
_TABLE_ENTRY = 0.02  # in the time of an entry of the knapsack's table,
_SORTED_FILE = 1.5  # and in that of a file which is sorted in the card's main memory.
_STEP_KERNELS = 60
_ROUND_KERNELS = 190  # More in a step, where the solver needs rounds.
_ROW_KERNELS = 10  # For a row of that table.


def cells(scenario: Scenario, fixed_length: bool) -> int:
    """A run's size. One with few files still has its requests and its scalars."""
    size = max(scenario.files * scenario.topology.rows, 50 if fixed_length else 400)
    # More runs at once repay the work that they share.
    return size // 2 if scenario.demand.shares_phases and not fixed_length else size


def work(scenario: Scenario, policy: Strategy, horizon: int) -> float:
    """That of one run on a core."""
    passes = blocks.decisions(scenario, policy, horizon) + _PHASE * _phases(scenario, horizon)
    each = _FAR_FILE if scenario.files > _NEAR_FILES else 1
    return each * cells(scenario, False) * passes + _REQUEST * _requests(scenario, horizon)


def runs_for_a_card(scenario: Scenario, policy: Strategy, horizon: int) -> float:
    """With fewer runs than this in a batch, one core is done sooner than a card."""
    if isinstance(policy, Rule):  # Each of its requests would cost a card several kernels.
        return math.inf
    phases = _phases(scenario, horizon)
    decisions = blocks.decisions(scenario, policy, horizon)
    steps = max(decisions, phases, _requests(scenario, horizon) / blocks.MOST_REQUESTS)
    kernels = _STEP_KERNELS * steps
    saved = work(scenario, policy, horizon)  # By the card, in each run.
    if scenario.files > sorting.MOST_WALKED:
        kernels += _ROUND_KERNELS * steps
    if scenario.files > _NEAR_FILES:
        saved -= _SORTED_FILE * cells(scenario, False) * steps
    if isinstance(scenario.topology, SeveralCaches):
        kernels *= scenario.topology.coverage.caches  # They may choose in turn.
    elif baseline.is_exact(scenario):
        # A card fills the knapsack's whole table in each phase, and a core only a small part.
        capacity = int(scenario.units.of_capacity(scenario.capacity))
        rows = phases * scenario.files
        kernels += _ROW_KERNELS * rows
        saved -= _TABLE_ENTRY * rows * knapsack.table_width(scenario.files, capacity)
    return _KERNEL * kernels / saved if saved > 0 else math.inf


def _phases(scenario: Scenario, horizon: int) -> float:
    return max(1, horizon / blocks.phase_length(scenario))


def _requests(scenario: Scenario, horizon: int) -> float:
    return horizon * float(scenario.demand.stream_rate(scenario.max_users))
