"""What a policy is told, and its way to the solver."""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from jaxcache import checks
from jaxcache.backend import rng
from jaxcache.errors import InputError
from jaxcache.faults import Fault
from jaxcache.model.system import Foresight
from jaxcache.policies import ledger
from jaxcache.solvers.search import Solution
from jaxcache.solvers.solver import Solver, by_ranking, solution

PRIVATE = ("skew", "mean_users", "demand")

F = TypeVar("F", bound="Facts")


class Packing(NamedTuple):
    """All that a solver needs besides scores."""

    solver: Solver
    sizes: Int[Array, " files"]  # In whole units,
    capacity: Int[Array, "*caches"]  # as this is.
    threshold: Int[Array, "*caches"]  # That of the last solution.
    salt: Array  # Mixed into a key, so that ties do not follow scores that were drawn with it.


class Facts(eqx.Module):
    """What a policy is told. Files come in a random order, so that position gives no rank away.

    Attributes:
        sizes: [files] S_f.
        capacity, max_users, cost_weight, horizon: M, U, w and N. On a log, U is the number of
            requests in the busiest period so far.
        skew, mean_users, demand: ρ, Ū and the true θ ([files]). Each is None unless the policy's
            `told` names it.
        feedback: "hits", or "full" if the policy sees misses too.
        features: [files, d] the scenario's, or None.
        available: [files] marks the files that may be loaded now.
        values, load_costs: [files] what a hit earns and what a load costs. By default, the sizes.
        fractional: whether `decide` may return fractions.
    """

    sizes: Float[Array, " files"]
    capacity: Scalar
    max_users: Scalar
    cost_weight: Scalar
    horizon: Scalar
    skew: Scalar | None = None
    mean_users: Scalar | None = None
    demand: Float[Array, " files"] | None = None
    feedback: str = eqx.field(static=True, default="hits")
    _: dataclasses.KW_ONLY
    features: Float[Array, "files d"] | None = None
    available: Bool[Array, " files"] | bool = True
    fractional: bool = eqx.field(static=True, default=False)

    # The rest is the engine's.
    own_values: Float[Array, " files"] | None = None
    own_load_costs: Float[Array, " files"] | None = None
    price_scale: Scalar | None = None  # A factor that brings values per unit of size near 1.
    foresight: Foresight = Foresight()
    packing: Packing | None = None
    default_start: str = eqx.field(static=True, default="single")  # What `start=None` means.
    free_to_load: Bool[Array, " files"] | None = None  # Those that a warm-up may load.

    @property
    def files(self) -> int:
        """F, the number of files."""
        return len(self.sizes)

    @property
    def values(self) -> Float[Array, " files"]:
        """[files] what a hit earns."""
        return self.sizes if self.own_values is None else self.own_values

    @property
    def load_costs(self) -> Float[Array, " files"]:
        """[files] what a load costs, before the cost weight."""
        return self.sizes if self.own_load_costs is None else self.own_load_costs

    @property
    def break_even(self) -> Any:
        """The hits that repay a load: w · load cost / value. It is w if there are no prices."""
        if self.own_values is None and self.own_load_costs is None:
            return self.cost_weight
        return self.cost_weight * self.load_costs / jnp.where(self.values > 0, self.values, 1)

    @property
    def predictions(self) -> Float[Array, " files"]:
        """[files] the requests that are predicted for the coming epoch."""
        if self.foresight.predictions is None:
            raise InputError(
                "The policy reads facts.predictions, and there are none. Give the scenario "
                "predictions=NoisyOracle(0.75), or a matrix of [periods, files]. For `report`, "
                "which has none, keep them in the state."
            )
        return self.foresight.predictions

    @property
    def context(self) -> Float[Array, " d"]:
        """[d] the context in the first period of the coming epoch."""
        if self.foresight.context is None:
            raise InputError(
                "The policy reads facts.context, and there is none. Give the scenario "
                "drift=Contexts(4), or context= with a matrix of [periods, d]."
            )
        return self.foresight.context

    def per_size(self, requests: Float[Array, " files"]) -> Float[Array, " files"]:
        """Turn an estimate of each file's requests into a score that respects the prices.

        Args:
            requests: [files] any measure of demand. It may be infinite.

        Returns:
            [files] requests · value / size, or −∞ for a file whose value is 0.
        """
        if self.own_values is None:
            return requests
        return jnp.where(self.values > 0, requests * (self.values / self.sizes), -jnp.inf)

    def solve(self, scores: Float[Array, " files"], key: PRNGKeyArray) -> Bool[Array, " files"]:
        """Run the policy's solver on the available files.

        Args:
            scores: [files] each file's worth per unit of size. On a network, [caches, files].
            key: it breaks ties.

        Returns:
            Booleans shaped like the scores. A score that is NaN stops the run.
        """
        found = self.solution(scores, key)
        fits = by_ranking(packing_of(self).solver)
        faults = Fault.NAN.where(found.nan)
        return ledger.answer(ledger.Entry(found.chosen, found.threshold, faults, fits))

    def solution(self, scores: Array, key: PRNGKeyArray) -> Solution:
        packing = packing_of(self)
        scores = checks.shaped("The scores for facts.solve have", scores, (self.files,))
        scores = jnp.where(self.available, scores.astype(float), -jnp.inf)
        key = rng.as_key(jax.random.key_data(key)[:2] ^ packing.salt)
        return solution(
            packing.solver, scores, packing.sizes, packing.capacity, key, packing.threshold
        )


def packing_of(facts: Facts) -> Packing:
    if facts.packing is None:
        raise InputError("These facts have no solver. Use those that a run passes to `decide`.")
    return facts.packing


def only(told: tuple[str, ...], facts: F) -> F:
    """The public facts, and only those others that are `told`."""
    hidden: dict[str, Any] = {name: None for name in PRIVATE if name not in told}
    if "hindsight" not in told:
        hidden["free_to_load"] = None  # It says which files are still to appear.
    return dataclasses.replace(facts, **hidden)
