"""Flags that several commands share. Their defaults are the library's, and are only shown here."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import tyro

from jaxcache.store import user_code
from jaxcache.sweeps.settings import LOG, SCENARIO

Imports = Annotated[
    tyro.conf.UseAppendAction[tuple[Path, ...]], tyro.conf.arg(name="import", metavar="FILE.py")
]
Switch = tyro.conf.FlagCreatePairsOff[bool]


def several(metavar: str, default: object) -> Any:
    """Help for a flag that takes a list."""
    return tyro.conf.arg(metavar=f"{metavar} ...", help_behavior_hint=f"(default: {default})")


def unless_set(default: object) -> Any:
    """Help for a flag whose default is the library's."""
    return tyro.conf.arg(help_behavior_hint=f"(default: {default})")


def axis(metavar: str, name: str) -> Any:
    """Help for the flag of a scenario's keyword."""
    default = SCENARIO[name]
    if LOG.get(name, default) != default:
        default = f"{default}, or {LOG[name]} on a log"
    return several(metavar, "none" if default is None else default)


@dataclasses.dataclass
class CacheFlags:
    """The cache. Several values make a grid axis."""

    capacity: Annotated[tuple[str, ...], axis("M", "capacity")] = ()
    """A size, bytes (2GB) or a share of all content (4%)."""
    cost_weight: Annotated[tuple[float, ...], axis("W", "cost_weight")] = ()
    """The price of loading a byte over the reward for serving one."""
    feedback: Annotated[tuple[str, ...], axis("hits|full", "feedback")] = ()
    """Whether the policy sees misses too."""

    def given(self) -> dict[str, Any]:
        """The flags that were set, as keywords of `jc.sweep`."""
        settings = {name: value for name, value in vars(self).items() if value}
        for name, value in settings.items():
            if isinstance(value, tuple):
                settings[name] = list(value) if len(value) > 1 or name == "sizes" else value[0]
        return settings


@dataclasses.dataclass
class ModelFlags(CacheFlags):
    """What any source of demand takes."""

    values: str | None = None
    """What a hit earns, in place of the size: a number, or a log's column. For the hit ratio,
    give --values 1 --cost-weight 0."""
    load_costs: str | None = None
    """What a load costs, in place of the size: a number, or a log's column."""
    fractional: Switch = False
    """Let the cache hold parts of files."""
    predictions: Annotated[tuple[str, ...], several("PREDICTIONS", "none")] = ()
    """none, 'NoisyOracle(0.75)', or a log's column."""
    horizon: Annotated[tuple[int, ...], several("N", f"{SCENARIO['horizon']}, or a whole log")] = ()
    """The number of periods."""
    warm_up: Annotated[tuple[str, ...], several("PERIODS", 0)] = ()
    """The first periods, which are run but not scored. On a log it may also be a share of the
    requests (0.5) or a duration (1h)."""


@dataclasses.dataclass
class ScenarioFlags(ModelFlags):
    """The scenario. Several values make a grid axis."""

    files: Annotated[tuple[int, ...], axis("F", "files")] = ()
    """The number of files."""
    max_users: Annotated[tuple[int, ...], several("U", "the paper's 50")] = ()
    """Each period has 0 to U users."""
    mean_users: Annotated[tuple[float, ...], several("U/2", "half of U")] = ()
    """Another way to give --max-users."""
    skew: Annotated[tuple[float, ...], axis("RHO", "skew")] = ()
    """The Zipf exponent."""
    layout: Annotated[tuple[str, ...], axis("shuffled|cyclic", "layout")] = ()
    """Which rank has which size."""
    sizes: Annotated[tuple[float, ...], axis("SIZE", "sizes")] = ()
    """The sizes that repeat down the ranks (not an axis)."""
    drift: Annotated[tuple[str, ...], axis("DRIFT", "drift")] = ()
    """none, 'Reshuffle()', 'Crossfade()', 'RiseAndFade()', 'ShotNoise()' or 'Contexts(4)'."""
    arrivals: Annotated[tuple[str, ...], several("ARRIVALS", "0 to U users, uniformly")] = ()
    """'Poisson(25)', 'Exactly(1)' or 'Daily(25, 0.8, 1440)'."""
    plateau: Annotated[tuple[float, ...], axis("Q", "plateau")] = ()
    """Popularity is in proportion to (rank + Q)^-RHO."""
    caches: Annotated[tuple[int, ...], several("C", f"one, or {SCENARIO['caches']} in a ring")] = ()
    """Run a ring of so many caches, which share the users."""
    overlap: Annotated[tuple[float, ...], axis("SHARE", "overlap")] = ()
    """In a ring, the share of the users who reach two caches."""
    locality: Annotated[tuple[float, ...], axis("SHARE", "locality")] = ()
    """In a ring, the share of a region's requests that follow a ranking of its own."""


def import_all(paths: tuple[Path, ...]) -> None:
    """Run the files of --import."""
    for path in paths:
        user_code.import_file(path)
