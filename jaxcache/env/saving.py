"""A controller as one JSON file."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcache.engine.agent import Agent
from jaxcache.env.catalogue import Catalogue
from jaxcache.env.driver import Driver, Progress, Settings
from jaxcache.errors import InputError
from jaxcache.store import arrays, formats, policies
from jaxcache.store.digests import digest

# The fields of the agent that are saved. The others start from 0 when a controller is restored.
_SAVED = ("state", "cached", "requests", "last_switch", "next_switch")
_CATALOGUE = [field.name for field in dataclasses.fields(Catalogue)]


def write(path: Path, driver: Driver, progress: Progress) -> None:
    """Save the policy, the catalogue, the settings and all that was learnt."""
    leaves = _named_leaves(_saved_part(progress.agent))
    saved = {
        "policy": policies.to_json(driver.policy),
        **{name: getattr(driver.catalogue, name) for name in _CATALOGUE},
        "settings": driver.settings._asdict(),
        "progress": {name: value for name, value in progress._asdict().items() if name != "agent"},
        "agent": {name: arrays.encode(leaf) for name, leaf in leaves.items()},
    }
    formats.write(path, {"controller": saved, "checksum": _checksum(saved)})


def read(path: Path) -> tuple[Driver, Progress]:
    """What `write` was given."""
    file = formats.read(path, "controller")
    if "controller" not in file:
        raise InputError(f"{path} holds no controller. Give a file that Controller.save wrote.")
    saved = file["controller"]
    if file.get("checksum") != _checksum(saved):
        raise InputError(
            f"{path} has changed since it was saved. Restore it from a copy, or start afresh."
        )
    try:
        policy = policies.from_json(saved["policy"])
    except InputError as error:
        name = saved["policy"] if isinstance(saved["policy"], str) else saved["policy"]["name"]
        raise InputError(
            f"{path} has the policy {name:.80}, which cannot be built here. "
            "Define or import its classes, as they were, before you restore it."
        ) from error
    catalogue = Catalogue(*(saved[name] for name in _CATALOGUE))
    driver = Driver(policy, catalogue, Settings(**saved["settings"]))
    progress = Progress(**saved["progress"], agent=None)

    leaves = {name: arrays.decode(leaf) for name, leaf in saved["agent"].items()}
    form = driver.form(progress, len(leaves["cached"]))
    wanted = _named_leaves(_saved_part(form))
    if _shapes(leaves) != _shapes(wanted):
        raise InputError(
            f"The state in {path} is not of the form that {type(policy).__name__}.init makes now. "
            "Restore it with the code that saved it, or start afresh."
        )
    structure = jax.tree.structure(_saved_part(form))
    agent = jax.tree.unflatten(structure, [leaves[name] for name in wanted])
    for name, part in form._asdict().items():
        if name not in _SAVED:
            agent[name] = np.zeros((), part.dtype)
    return driver, progress._replace(agent=Agent(**agent))


def _checksum(saved: dict[str, Any]) -> str:
    return digest(json.dumps(saved, sort_keys=True))


def _saved_part(agent: Agent) -> dict[str, Any]:
    return {name: getattr(agent, name) for name in _SAVED}


def _named_leaves(tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _shapes(leaves: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    return {name: leaf.shape for name, leaf in leaves.items()}
