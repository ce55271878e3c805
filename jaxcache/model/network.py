"""Ways to build a scenario that has several caches."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np

from jaxcache import checks
from jaxcache.errors import InputError
from jaxcache.model import plane
from jaxcache.model.counted import Counted, Entries, checked_entries
from jaxcache.model.coverage import MAX_CACHES, Coverage, from_lists, ring
from jaxcache.model.predictions import for_predictions
from jaxcache.model.regional import Regional, dealt, shares_so_far, with_entries
from jaxcache.model.scenario import Scenario, ids_of_columns, replayed, sizes_for
from jaxcache.model.topology import SeveralCaches
from jaxcache.solvers.units import to_units

MAX_CELLS = 4_000_000  # Regions × files, which are drawn from as one catalogue.
MAX_LINK_CELLS = 16_000_000


class Network(Scenario):
    """A scenario with several caches. Its policies are `Independent`, `Coordinated` or your own.

    A request is served by the first cache in its region's list that holds the file, and only that
    cache sees it. With `fractional=True` it takes what each has, in order, until it has the file.

    Args:
        scenario: the files, prices and users of the whole network. Its capacity is each cache's.
        coverage: for each region, the caches that it reaches, nearest first, numbered from 0.
        shares: [regions] weights in proportion to each region's users. By default, equal.
        capacities: [caches] a capacity for each cache, in place of the scenario's.
        locality: from 0 to 1, the share of a region's requests that follow a ranking of its own.
        gains: shaped like `coverage`, the share of a request's value that a hit there earns.
            By default, 1.

    Attributes:
        caches, regions: their numbers. The arguments but `scenario` are attributes too.

    Raises:
        InputError: if the lists, shares, capacities or gains do not match.

    Example:
        >>> import jaxcache as jc
        >>> tree = jc.Network(jc.Scenario.zipf(), [[0, 2], [1, 2]], gains=[[1, 0.4], [1, 0.4]])
        >>> tree.caches, tree.regions
        (3, 2)
    """

    topology: SeveralCaches
    locality: Any
    discs: Any  # [caches, 3] x, y and radius, for plots.

    def __init__(
        self,
        scenario: Scenario,
        coverage: Any,
        shares: Any = None,
        *,
        capacities: Any = None,
        locality: Any = 0.0,
        gains: Any = None,
        _discs: Any = None,
        _entries: Entries | None = None,
    ) -> None:
        if type(scenario) is not Scenario:
            raise InputError(
                f"scenario is {scenario!r:.60}. Give that of one cache, such as jc.Scenario.zipf()."
            )
        for field in dataclasses.fields(Scenario):
            setattr(self, field.name, getattr(scenario, field.name))
        own_capacities = None
        if capacities is not None:
            capacities = _capacities(capacities, scenario)
            self.capacity = float(capacities.max())
            smallest = capacities.min(where=capacities > 0, initial=self.capacity)
            self.units = to_units(self.sizes, self.capacity, smallest)
            self.unit = self.units.unit
            own_capacities = capacities, self.units.of_capacity(capacities)
        coverage = _coverage(coverage, capacities, self.files)
        shares = _shares(shares, coverage.regions)
        self.discs = _discs
        self.locality = checks.number("locality", locality, 0, 1)
        regional = bool(checks.traced(self.locality) or self.locality > 0)

        whole = scenario.demand
        if not isinstance(whole, Counted):
            self.demand = Regional(whole, shares, self.locality if regional else None)
        elif regional:
            raise InputError(
                "Counts fix what is requested, so locality has no effect. Leave it out."
            )
        elif _entries is None:
            self.demand = dealt(whole, shares, self.files)
        else:
            so_far = shares_so_far(_entries, coverage.regions, self.files)
            self.demand = dataclasses.replace(with_entries(whole, _entries), shares=so_far)
            asked = np.bincount(_entries.files // self.files, _entries.counts, coverage.regions)
            shares = asked / asked.sum()
            regional = True
        self.demand = for_predictions(self.demand, self.predictions)
        gains = None if gains is None else _gains(gains, coverage)
        self.topology = SeveralCaches(coverage, regional, shares, gains, own_capacities)

    @classmethod
    def ring(
        cls,
        scenario: Scenario,
        caches: int = 4,
        overlap: Any = 0.5,
        *,
        capacities: Any = None,
        locality: Any = 0.0,
        gains: Any = None,
    ) -> "Network":
        """Caches in a circle, with a region for each alone and then one for each pair.

        Args:
            caches: their number.
            overlap: the share of the users who reach two neighbouring caches.

        Returns:
            A network. The other arguments are as in `Network`.
        """
        coverage = ring(caches)
        overlap = checks.number("overlap", overlap, 0, 1)
        is_pair = np.repeat([0.0, 1.0], coverage.caches)
        shares = overlap * is_pair + (1 - overlap) * (1 - is_pair)
        return cls(
            scenario, coverage, shares, capacities=capacities, locality=locality, gains=gains
        )

    @classmethod
    def from_positions(
        cls,
        scenario: Scenario,
        caches: Any,
        radius: Any,
        users: Any = None,
        *,
        capacities: Any = None,
        locality: Any = 0.0,
        gains: Any = None,
    ) -> "Network":
        """Caches at points of the plane, each of which serves the users within a radius.

        Args:
            caches: [caches, 2] their positions.
            radius: one number, or one for each cache.
            users: [users, 2] points that make equally many requests. By default users are spread
                evenly over the area that the caches cover.

        Returns:
            A network with a region for each list of caches. Other arguments are as in `Network`.
        """
        discs = plane.discs_of(caches, radius)
        coverage, shares = plane.regions_of(discs, users)
        options = {"capacities": capacities, "locality": locality, "gains": gains}
        return cls(scenario, coverage, shares, _discs=discs, **options)

    @classmethod
    def from_counts(
        cls, counts: Any, sizes: Any = None, capacity: Any = "4%", **options: Any
    ) -> "Network":
        """Replay requests by region exactly.

        Args:
            counts: [periods, regions, files] whole numbers.
            sizes: [files], or one number. By default, 1.
            capacity: each cache's.
            **options: `coverage`, `capacities`, `gains`, and those of `Scenario.from_counts`. By
                default each region has one cache of its own.

        Returns:
            A network whose shares are those of the counts.
        """
        options["_ids"] = ids_of_columns(counts, sizes, options)
        if not hasattr(counts, "tocsr"):
            counts = checks.numbers("counts", counts, 0, checks.MAX_REQUESTS)
        if counts.ndim != 3 or not all(counts.shape):
            raise InputError(
                f"counts has shape {counts.shape}. Give whole numbers, as "
                "[periods, regions, files]."
            )
        periods, regions, files = counts.shape
        entries, _ = checked_entries("counts", counts.reshape((periods, regions * files)))
        sizes = sizes_for("counts", files, sizes, options["_ids"])
        return replayed_by_region(entries, regions, sizes, capacity, **options)

    @classmethod
    def zipf(cls, *arguments: Any, **options: Any) -> NoReturn:
        raise InputError(
            "Build the Scenario first, as in jc.Network.ring(jc.Scenario.zipf(), caches=4)."
        )

    from_rates = zipf

    @property
    def caches(self) -> int:
        """The number of caches."""
        return self.topology.coverage.caches

    @property
    def regions(self) -> int:
        """The number of regions."""
        return self.topology.coverage.regions

    @property
    def coverage(self) -> list[list[int]]:
        """For each region, the caches that it reaches, nearest first."""
        return list(map(list, self.topology.coverage.lists))

    @property
    def shares(self) -> Any:
        """[regions] each region's share of the users."""
        return self.topology.shares

    @property
    def gains(self) -> list[list[float]]:
        """Shaped like `coverage`, the share of a request's value that a hit there earns."""
        gains = self.topology.gains
        return [
            [1.0 if gains is None else float(gains[place, region]) for place in range(len(caches))]
            for region, caches in enumerate(self.coverage)
        ]

    @property
    def capacities(self) -> Any:
        """[caches] each cache's capacity."""
        own = self.topology.own_capacities
        return self.capacity * np.ones(self.caches) if own is None else own[0]

    def __repr__(self) -> str:
        parts = [f"caches={self.caches}", f"regions={self.regions}"]
        if checks.traced(self.locality) or np.any(self.locality):
            parts.append(f"locality={self.locality}")
        return f"<Network {', '.join(parts)}, in {super().__repr__()}>"


def replayed_by_region(
    entries: Entries,
    regions: int,
    sizes: Any,
    capacity: Any,
    *,
    coverage: Sequence[Sequence[int]] | None = None,
    capacities: Any = None,
    gains: Any = None,
    **options: Any,
) -> Network:
    """The network of given requests, whose entries name region × files + file."""
    needless = options.keys() & {"shares", "locality"}
    if needless:
        raise InputError(f"Counts fix what each region requests, so leave {min(needless)} out.")
    if coverage is None:
        if regions > MAX_CACHES:
            raise InputError(
                f"There are {regions:,} regions, and at most {MAX_CACHES:,} caches. "
                "Give a coverage."
            )
        coverage = [[region] for region in range(regions)]
    listed = from_lists(coverage, None if capacities is None else MAX_CACHES).regions
    if listed != regions:
        raise InputError(f"coverage has {listed} lists for {regions} regions. Give one for each.")
    by_file = entries._replace(files=entries.files % np.size(sizes))
    whole = replayed(by_file, sizes, capacity, **options)
    return Network(whole, coverage, capacities=capacities, gains=gains, _entries=entries)


def _capacities(given: Any, scenario: Scenario) -> np.ndarray:
    if checks.traced(given, scenario.sizes):
        raise InputError(
            "capacities is traced. Build each Network outside jit, and stack them with "
            "jax.tree.map."
        )
    checks.unlabelled("capacities", given)
    if np.ndim(np.asarray(given, object)) != 1 or not 1 <= len(given) <= MAX_CACHES:
        raise InputError(
            f"capacities is {given!r:.60}. Give a list with one for each cache, up to "
            f"{MAX_CACHES:,}."
        )
    return np.array([checks.capacity(each, float(scenario.sizes.sum())) for each in given])


def _coverage(given: Any, capacities: np.ndarray | None, files: int) -> Coverage:
    caches = None if capacities is None else len(capacities)
    coverage = given if isinstance(given, Coverage) else from_lists(given, caches)
    if caches not in (None, coverage.caches):
        raise InputError(
            f"There are {coverage.caches} caches but {caches} capacities. Give one for each."
        )
    limits = (("regions", coverage.regions, MAX_CELLS), ("links", coverage.rows, MAX_LINK_CELLS))
    for what, rows, limit in limits:
        if rows * files > limit:
            raise InputError(
                f"The network has {rows:,} {what} and {files:,} files, and the limit on their "
                f"product is {limit:,}. Give fewer files, or a smaller network."
            )
    return coverage


def _shares(given: Any, regions: int) -> Any:
    checks.unlabelled("shares", given)
    shares = checks.numbers("shares", np.ones(regions) if given is None else given, 0, 1e30)
    if shares.shape != (regions,):
        raise InputError(
            f"shares has shape {shares.shape} for {regions} regions. Give a list with one for each."
        )
    if not checks.traced(shares) and not shares.any():
        raise InputError("shares is 0 for every region. Give at least one region a share above 0.")
    return shares / shares.sum()


def _gains(given: Any, coverage: Coverage) -> Any:
    """[places, regions], with 0 past the end of a list."""
    checks.unlabelled("gains", given)
    is_nested = checks.is_list(given) and all(map(checks.is_list, given))
    if not is_nested or len(given) != coverage.regions:
        raise InputError(
            f"gains is {given!r:.60}. Give a list for each of the {coverage.regions} regions, "
            "shaped like coverage."
        )
    xp: Any = jnp if checks.traced(given) else np
    places = len(coverage.near.named)
    columns = []
    for region, (row, caches) in enumerate(zip(given, coverage.lists, strict=True)):
        gains = checks.numbers(f"gains[{region}]", row, 0, 1)
        if gains.shape != (len(caches),):
            raise InputError(
                f"gains[{region}] has {gains.size} numbers, and the region reaches {len(caches)} "
                "caches. Give one for each."
            )
        columns.append(xp.pad(gains, (0, places - len(caches))))
    return xp.stack(columns, axis=1)
