"""The three bounds and the two theorems, in the paper's symbols."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import log, pi, sqrt
from numpy.typing import ArrayLike
from scipy.special import polygamma

from jaxcache import checks
from jaxcache.backend.periods import NEVER, whole_periods
from jaxcache.bounds.constants import constants
from jaxcache.errors import InputError
from jaxcache.model.scenario import Scenario
from jaxcache.policies.paper import CUCB, CUCBSC
from jaxcache.policies.policy import Policy
from jaxcache.policies.schedules import Every, Schedule, Sqrt
from jaxcache.policies.starts import NamedStart
from jaxcache.solvers.approximate import Approximate
from jaxcache.solvers.solver import Exact, Greedy, SkipMisfits, Solver

_LAST_PERIOD = 1e18  # For the theorems, which need no list of switching periods.
_BLOCK = 2**14  # Switching periods found at once.


def gamma_range(files: int) -> tuple[float, float]:
    """The least and the greatest γ for which Theorem 1 holds. With one file there is none."""
    F = checks.whole("files", files, 2, checks.MAX_FILES)
    return 2 + 1 / math.sqrt(F + 1), (F**2 + F - 1) / math.sqrt(F + 1)


class Bounds:
    """Upper bounds on what CUCBSC does in a scenario, in expectation (arXiv:1407.6154).

    Regret is against t α β r_opt. Each bound takes a period t > F, or an array of them, and gives
    a value for each.

    Args:
        scenario: the paper's model: one cache, fixed sizes and popularity, and hits alone.
        policy: `CUCBSC` or `CUCB` with `start="single"`, and a solver that is (α, β) for every
            score vector.
        guarantee: (α, β), if the solver is your own.
        **given: those of `r_opt`, `delta_l`, `m_u` and `m_l` that `constants` cannot compute.

    Raises:
        InputError: naming the condition that fails.

    Attributes:
        alpha, beta: the solver's guarantee.
        constants: the scenario's `Constants` at that α.
        k_1: the schedule's K_1.
    """

    def __init__(
        self,
        scenario: Scenario,
        policy: Policy,
        *,
        guarantee: tuple[float, float] | None = None,
        **given: float,
    ) -> None:
        _check_policy(policy)
        self.alpha, self.beta = _guarantee_of(policy.solver, guarantee)
        self.constants = constants(scenario, self.alpha, **given)
        self.k_1 = _k_1(policy.schedule, scenario.files)
        self._schedule = policy.schedule
        self._files = scenario.files
        self._cost_weight = float(scenario.cost_weight)

    def __repr__(self) -> str:
        return (
            f"<Bounds alpha={self.alpha:g}, beta={self.beta:g}, k_1={self.k_1:g}, {self.constants}>"
        )

    def switches(self, t: ArrayLike) -> np.ndarray:
        """b, the number of switching periods up to t."""
        return self._up_to(t)[1]

    def bad_periods(self, t: ArrayLike) -> np.ndarray:
        """N̄_t: the periods whose set is worth less than α r_opt."""
        t, b, _, gaps = self._up_to(t)
        return self._bad_periods(t, np.maximum.accumulate(gaps)[b - 1])

    def sampling_regret(self, t: ArrayLike) -> np.ndarray:
        """t α β r_opt − Σ reward."""
        t, b, _, gaps = self._up_to(t)
        longest_gap = np.maximum.accumulate(gaps)[b - 1]
        return self._per_file(t, longest_gap) * self._files * self.constants.delta_u

    def switching_regret(self, t: ArrayLike) -> np.ndarray:
        """Σ cost − M."""
        t, b, n, gaps = self._up_to(t)
        F = self._files
        _, _, _, M_u, M_l, _ = self.constants
        N = self._bad_periods(n + gaps - 1, np.maximum.accumulate(gaps))  # N̄ at each n_{j+1} − 1.
        # Where a gap shrinks its term is negative, and an upper bound cannot stand in for N̄.
        terms = N[:-1] * np.maximum(1 / gaps[:-1] - 1 / gaps[1:], 0)
        W = N / gaps - F / gaps[0] + np.cumsum(np.concatenate([[0], terms]))
        return 2 * (M_u - M_l) * W[b - 1] + (b - 1) * M_l + F * M_u

    def regret(self, t: ArrayLike) -> np.ndarray:
        """Sampling regret + w · switching regret, for any schedule."""
        return self.sampling_regret(t) + self._cost_weight * self.switching_regret(t)

    def theorem_1(self, t: ArrayLike) -> np.ndarray:
        """Regret under `Sqrt(γ)`, with γ in `gamma_range(F)`."""
        if type(self._schedule) is not Sqrt:
            raise InputError(
                f"Theorem 1 needs the schedule Sqrt(γ), not {self._schedule!r}. Use regret(t)."
            )
        F = self._files
        w = self._cost_weight
        gamma = float(self._schedule.gamma)
        low, high = gamma_range(F)
        if not low <= gamma <= high:
            raise InputError(
                f"Theorem 1 needs 2 + 1/√(F+1) ≤ γ ≤ (F² + F − 1)/√(F+1), here {low:.6g} to "
                f"{high:.6g}, and γ is {gamma:.6g}. Change γ, or use regret(t)."
            )
        t = _checked_periods(t, F, _LAST_PERIOD)
        gap = _first_gap(self._schedule, F)
        _, delta_u, _, M_u, M_l, ell = self.constants
        K = pi**2 / 3 + 4.12 * gamma
        bracket = ell * log(F + 1) / gap + 1 + pi**2 / 6 + gamma + (K - 1) / gap
        C = 2 * F * (M_u - M_l) * bracket + F * M_u - M_l
        # Multiplied out, since the paper's form divides by M_u − M_l, which can be 0.
        of_log = 2 * F * (M_u - M_l) * (ell * w + w * gamma / 2) + F * ell * delta_u
        of_root = w * M_u + w * (M_u - M_l) * (1 - 2 * self.beta) + F * delta_u * gamma
        return of_log * log(t) + of_root * sqrt(t) + (K + 1) * F * delta_u + w * C

    def theorem_2(self, t: ArrayLike) -> np.ndarray:
        """Regret under `Every(L)`, with α = β = 1 and a unique optimum."""
        _, delta_u, _, M_u, M_l, ell = self.constants
        if type(self._schedule) is not Every:
            raise InputError(
                f"Theorem 2 needs the schedule Every(L), not {self._schedule!r}. Use regret(t)."
            )
        if (self.alpha, self.beta) != (1, 1):
            raise InputError(
                f"Theorem 2 needs α = β = 1, not α = {self.alpha} and β = {self.beta}. "
                "Use regret(t)."
            )
        if M_l > 0:
            raise InputError(
                f"Theorem 2 needs a unique optimum, and several sets tie (M_l = {M_l:g}). "
                "Use regret(t)."
            )
        F = self._files
        L = _first_gap(self._schedule, F)
        per_file = self._per_file(_checked_periods(t, F, _LAST_PERIOD), L)
        switching = 2 * F * M_u / L * (per_file + ell * log(1 + (L - 1) / (F + 1)) - 1) + F * M_u
        return per_file * F * delta_u + self._cost_weight * switching

    def _per_file(self, t: np.ndarray, longest_gap: np.ndarray | float) -> np.ndarray:
        """K_1 + ℓ log t + max_{j≤b} Δ(j): the bad periods that each file can be blamed for."""
        return self.k_1 + self.constants.ell * log(t) + longest_gap

    def _bad_periods(self, t: np.ndarray, longest_gap: np.ndarray) -> np.ndarray:
        return (1 - self.beta) * (t - self._files) + self._files * self._per_file(t, longest_gap)

    def _up_to(self, t: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The checked t, its b, and n_j and Δ(j) up to the last t."""
        t = _checked_periods(t, self._files, checks.MAX_HORIZON)
        n, gaps = _switches(self._schedule, self._files, t.max(initial=self._files + 1))
        return t, np.searchsorted(n, t, side="right"), n, gaps


def _check_policy(policy: Any) -> None:
    if type(policy) not in (CUCB, CUCBSC):  # A subclass may score files in another way.
        raise InputError(
            f"The bounds hold for CUCBSC and CUCB only, not for {policy!r:.60}. Give one of those."
        )
    single = isinstance(policy.start, NamedStart) and policy.start.name == "single"
    if policy.start is not None and not single:
        raise InputError(
            f"The bounds need the start 'single' (n_1 = F + 1), not {policy.start!r:.60}. "
            "Give the policy start='single'."
        )
    if policy.discount is not None:
        raise InputError(
            f"The bounds need plain means, not discount={policy.discount}. Leave it out."
        )


def _guarantee_of(solver: Solver, claimed: Any) -> tuple[float, float]:
    """The (α, β) that a solver keeps for every score vector. A user's has what the user claims."""
    if type(solver) in (Greedy, SkipMisfits):
        raise InputError(
            f"The bounds need a solver that is (α, β) for every score vector, and {solver!r} is "
            "not. Give the policy solver=Exact() or solver=Approximate(alpha, beta)."
        )
    if type(solver) in (Exact, Approximate):
        if claimed is not None:
            raise InputError(
                f"guarantee is {claimed!r}, but that of {solver!r} is known. Leave it out."
            )
        claimed = (solver.alpha, solver.beta) if isinstance(solver, Approximate) else (1, 1)
    if not isinstance(claimed, tuple | list) or len(claimed) != 2:
        raise InputError(
            f"The bounds need the (α, β) that {solver!r} keeps for every score vector, and "
            f"guarantee is {claimed!r}. Give guarantee=(alpha, beta)."
        )
    alpha = checks.number("alpha", claimed[0], 0, 1, above=True)
    return alpha, checks.number("beta", claimed[1], 0, 1)


def _checked_periods(t: Any, files: int, last: float) -> np.ndarray:
    periods = checks.numbers("t", t)
    wrong = periods[(periods <= files) | (periods > last) | (periods % 1 != 0)]
    if wrong.size:
        raise InputError(
            f"t is {wrong[0]:.12g}. Give whole periods from the end of the start, "
            f"n_1 = F + 1 = {files + 1:,}, to {last:,.0f}."
        )
    return periods


def _switches(schedule: Schedule, files: int, last: float) -> tuple[np.ndarray, np.ndarray]:
    """n_j and Δ(j) for every n_j ≤ `last`. They are the very integers that a run uses."""
    blocks = []
    period = files + 1
    while period <= last:
        blocks.append(np.asarray(_gaps_from(schedule, np.int32(period)), np.float64))
        period += int(blocks[-1].sum())
    gaps = np.concatenate(blocks)
    periods = files + 1 + np.cumsum(gaps) - gaps
    return periods[periods <= last], gaps[periods <= last]


@jax.jit
def _gaps_from(schedule: Schedule, first: Array) -> Array:
    def advance(period: Array, _: None) -> tuple[Array, Array]:
        gap = whole_periods(schedule.gap(period.astype(float)))
        return jnp.minimum(period + gap, NEVER - 1), gap

    return jax.lax.scan(advance, first, length=_BLOCK)[1]


def _first_gap(schedule: Schedule, files: int) -> float:
    return float(_switches(schedule, files, files + 1)[1][0])


def _k_1(schedule: Schedule, files: int) -> float:
    """K_1 = 2 Σ_{j≥1} Δ(j) / n_j²."""
    if type(schedule) is Every:
        gap = _first_gap(schedule, files)
        return float(2 / gap * polygamma(1, (files + 1) / gap))
    # No run depends on the gaps past the longest horizon, so there the sum is that of Δ = 1.
    periods, gaps = _switches(schedule, files, checks.MAX_HORIZON)
    return float(2 * (np.sum(gaps / periods**2) + polygamma(1, periods[-1] + gaps[-1])))
