"""A snapshot of training: the file that `tune(checkpoint=...)` names, from which it goes on."""

import json
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.engine.rollout import rollout
from jaxcache.errors import InputError
from jaxcache.model.scenario import Scenario
from jaxcache.policies.strategy import Strategy
from jaxcache.store import formats, storage
from jaxcache.store.digests import digest
from jaxcache.store.jaxprs import program_digest, values_digest
from jaxcache.tuning.metrics import CHECKPOINTS
from jaxcache.tuning.search import Position, Search, SearchState, Visit

INTERVAL = 2.0  # Seconds between two writes.


def finish(search: Search, path: Path) -> None:
    """Take the steps of `search`, going on from the file at `path`, and keep it up to date."""
    search_digest = _digest(search)

    def save() -> float:
        state = search.state
        stored = {
            "digest": search_digest,
            "runs": len(state.history) * search.trials.experiments * search.estimator.population,
            "history": state.history,
            "leaves": [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(state[:2])],
        }
        formats.write(path, {"training": stored, "checksum": digest(json.dumps(stored))})
        return time.monotonic()

    path.parent.mkdir(parents=True, exist_ok=True)
    if path.exists():
        _resume(search, path, search_digest)
    saved = time.monotonic()
    try:
        while search.state.steps < search.steps:
            search.step()
            if time.monotonic() > saved + INTERVAL:
                saved = save()
    finally:
        save()


def _resume(search: Search, path: Path, search_digest: str | None) -> None:
    """Give `search` the file's state. A file that may be of another search is set aside."""
    file = formats.read(path, "snapshot")
    if "training" not in file:
        raise InputError(f"{path} is no checkpoint of training. Give another path.")
    if file.get("migrated"):
        raise formats.cannot_resume(path, "Choose another --out, or another path as checkpoint")
    if file.get("checksum") != digest(json.dumps(file["training"])):
        reason = "is damaged"
    elif search_digest is None:
        reason = "may be of other code, as this run calls back into Python"
    elif file["training"]["digest"] != search_digest:
        reason = "is of a run with other code or arguments"
    else:
        _restore(search, file["training"])
        return
    place = storage.set_aside(path, path.parent)
    message = f"{path} {reason}. It was moved to {place}, and training starts afresh."
    warnings.warn(message, stacklevel=1)


def _restore(search: Search, stored: dict[str, Any]) -> None:
    history = [Visit(*visit) for visit in stored["history"]]
    steps = len(history) // len(search.starts)
    fresh, structure = jax.tree.flatten(search.state[:2])
    leaves = [jnp.asarray(leaf, x.dtype) for leaf, x in zip(stored["leaves"], fresh, strict=True)]
    positions, optimizer_states = jax.tree.unflatten(structure, leaves)
    search.state = SearchState(positions, optimizer_states, history, steps)
    search.trials.rounds = steps
    search.trials.count(stored["runs"] - search.trials.runs)


def _digest(search: Search) -> str | None:
    """The digest of the search's programs and inputs, or None if any calls back into Python."""
    trials, estimator = search.trials, search.estimator

    def metric(scenario: Scenario, policy: Strategy, horizon: int) -> Array:
        result = rollout(scenario, policy, jax.random.key(0), horizon, checkpoints=CHECKPOINTS)
        return estimator.metric.of(result)

    def update(position: Position, value: Array) -> object:
        state = search.optimizer.init(position)
        return search.optimizer.update(position, state, position, value=value)

    parts = [program_digest(update, search.state.positions[0], 1.0)]
    for workload in trials.workloads:
        for start in search.starts:
            parts.append(program_digest(metric, workload.scenario, start, workload.horizon))
    if None in parts:
        return None
    moved = [each.name for each in estimator.free]
    method = [estimator.name, estimator.metric.name, estimator.pairs]
    settings = [moved, method, search.steps, trials.experiments, trials.seed, formats.versions()]
    inputs = values_digest((search.starts, trials.workloads, estimator.spread))
    return digest(json.dumps([parts, settings]), inputs)
