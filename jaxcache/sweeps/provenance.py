"""The one digest that tells whether stored runs still hold: that of their program and its inputs.

The program is that of a single run, so the digest does not depend on the size of a batch, the
number of devices or the rest of the sweep.
"""

import json
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax

from jaxcache.backend import platform
from jaxcache.bounds.baseline import Baseline
from jaxcache.engine.results import Result
from jaxcache.engine.rollout import rollout
from jaxcache.model.scenario import Scenario
from jaxcache.policies.strategy import Strategy
from jaxcache.spec.parameters import as_leaves
from jaxcache.store import formats
from jaxcache.store.digests import digest
from jaxcache.store.jaxprs import program_digest, values_digest


class Cells(NamedTuple):
    """What a chunk runs: each of the policies in each of the scenarios."""

    scenarios: Sequence[Scenario]
    policies: Sequence[Strategy]
    baseline: Baseline
    horizon: int


class _Input(NamedTuple):
    """A scenario, a policy or a baseline."""

    part: Scenario | Strategy | Baseline
    form: Hashable  # Inputs that differ only in their numbers have one form, and so one program.
    values: str


class Digester:
    """Gives chunks' digests, and reads each input and each program only once."""

    def __init__(self) -> None:
        self._compiler = json.dumps([formats.versions(), platform.devices()[0].device_kind])
        self._inputs: dict[int, _Input] = {}
        self._programs: dict[Hashable, str | None] = {}

    def of(self, cells: Cells) -> str | None:
        """The digest of these runs in this process, or None if any calls back into Python."""
        scenarios = [self._input(scenario) for scenario in cells.scenarios]
        policies = [self._input(policy) for policy in cells.policies]
        baseline = self._input(cells.baseline)
        parts = [each.values for each in (*scenarios, *policies, baseline)]
        for scenario in scenarios:
            for policy in policies:
                program = self._program(scenario, policy, baseline, cells.horizon)
                if program is None:
                    return None
                parts.append(program)
        return digest(self._compiler, *parts)

    def _input(self, part: Scenario | Strategy | Baseline) -> _Input:
        if id(part) not in self._inputs:
            leaves, structure = jax.tree.flatten(as_leaves(part))
            form = structure, *map(_form, leaves)
            self._inputs[id(part)] = _Input(part, form, values_digest(part))
        return self._inputs[id(part)]

    def _program(
        self, scenario: _Input, policy: _Input, baseline: _Input, horizon: int
    ) -> str | None:
        key = scenario.form, policy.form, baseline.form, horizon
        if key not in self._programs:
            parts = scenario.part, policy.part, baseline.part
            self._programs[key] = program_digest(_one_run, *parts, horizon)
        return self._programs[key]


def digests_of(chunks: Sequence[Cells]) -> list[str | None]:
    """The digest that each chunk would have if this process ran it."""
    return list(map(Digester().of, chunks))


def _form(leaf: object) -> Hashable:
    if eqx.is_array(leaf):
        return leaf.shape, leaf.dtype  # type: ignore[attr-defined]
    return leaf if isinstance(leaf, Hashable) else id(leaf)


def _one_run(scenario: Scenario, policy: Strategy, baseline: Baseline, horizon: int) -> Result:
    key = jax.random.key(0)
    return rollout(scenario, policy, key, horizon, checkpoints=1, baseline=baseline)
