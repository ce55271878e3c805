"""Adds to a sweep what stands beside its policies: eviction rules, and the offline bound."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxcache.bounds import eviction, requests
from jaxcache.bounds.caches import OutsideRule
from jaxcache.bounds.offline import is_bounded, offline_bound
from jaxcache.sweeps.config import Config, points_of
from jaxcache.sweeps.description import Sweep
from jaxcache.sweeps.table import Chunk


def with_bounds(sweep: Sweep, stored: Config | None = None) -> Sweep:
    """`sweep` with the offline bound at each point that has one. Stored ones are used again."""
    known: dict[frozenset, float | None] = {}
    if stored:
        for key, point in zip(_bound_keys(stored), stored.points, strict=True):
            known[key] = point.offline_bound
    config = sweep.config
    points = []
    for key, point, scenario in zip(
        _bound_keys(config), config.points, sweep.scenarios, strict=True
    ):
        if point.horizon != scenario.demand.length:  # The bound is that of all the requests.
            known[key] = None
        elif known.get(key) is None and is_bounded(scenario):
            known[key] = offline_bound(scenario)
        points.append(dataclasses.replace(point, offline_bound=known.get(key)))
    return dataclasses.replace(sweep, config=dataclasses.replace(config, points=points))


def _bound_keys(config: Config) -> list[frozenset]:
    """Points that differ only in feedback have one bound."""
    return [frozenset((point | {"feedback": None}).items()) for point in points_of(config.axes)]


def eviction_chunks(sweep: Sweep, done: np.ndarray) -> Iterator[Chunk]:
    """Compute the eviction rules' runs that are not `done` ([points, policies, experiments])."""
    config = sweep.config
    first = len(sweep.policies)
    for index, point in enumerate(config.point_names()):
        missing = ~done[index, first:]
        weight = float(sweep.scenarios[index].cost_weight)
        for experiments, stream in _streams(sweep, index, np.flatnonzero(missing.any(axis=0))):
            for name, lacks in zip(sweep.rules, missing[:, experiments], strict=True):
                rule = sweep.rules[name]
                for runs in _alike_runs(rule, experiments[lacks].tolist()):
                    totals = eviction.run_rule(rule, stream, weight, (config.seed, runs[0]))
                    copies = {key: np.array([[each]] * len(runs)) for key, each in totals.items()}
                    yield Chunk([point] * len(runs), runs, [name], copies)


def _alike_runs(rule: OutsideRule, experiments: list[int]) -> list[list[int]]:
    """Experiments on the same requests, in groups that have one result."""
    if rule.may_be_random:
        return [[experiment] for experiment in experiments]
    return [experiments] if experiments else []


def _streams(
    sweep: Sweep, index: int, experiments: np.ndarray
) -> Iterator[tuple[np.ndarray, requests.Requests]]:
    """The requests at one point, each time with the experiments that share them."""
    scenario, seed = sweep.scenarios[index], sweep.config.seed
    periods = sweep.config.periods(index)
    if scenario.demand.sampled:
        for one in experiments[:, None]:
            yield one, requests.drawn(scenario, periods, seed, one.item())
    elif scenario.layout == "shuffled":
        for one in experiments[:, None]:
            yield one, requests.given(scenario, periods, sweep.log, seed, one.item())
    elif experiments.size:
        yield experiments, requests.given(scenario, periods, sweep.log)
