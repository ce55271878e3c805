"""Which of a policy's numbers may move, and on what scale.

An optimiser moves a number's *position*: its value on a scale without bounds, so that no step can
leave the number's range.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from operator import attrgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcache import checks
from jaxcache.errors import InputError, unknown
from jaxcache.model.scenario import Scenario
from jaxcache.policies.neural import Neural, with_features
from jaxcache.policies.schedules import Every
from jaxcache.policies.starts import Prior
from jaxcache.policies.strategy import Strategy
from jaxcache.spec.parameters import Range, parameters_of

MARGIN = 1e-5  # A closed end of a range is moved out by this much, to have a finite position.
FARTHEST = 40.0  # Up to this position, exp and sinh are finite in float32.

# What each parameter stands for in a scenario while it is None.
IMPLIED = {
    "discount": lambda scenario: 1,
    "skew": lambda scenario: scenario.skew,
    "mean_users": lambda scenario: scenario.demand.mean_users(scenario.max_users),
}


@dataclasses.dataclass(frozen=True)
class Parameter:
    """A declared number. Its position is its logit, log or asinh, for two, one or no bounds."""

    name: str
    range: Range
    whole: bool  # Whether the simulator rounds it.

    def of(self, policy: Any) -> Any:
        return attrgetter(self.name)(policy)

    def position(self, value: ArrayLike) -> Array:
        low, high = self._poles()
        value = jnp.asarray(value, float)
        if low == -math.inf:
            return jnp.arcsinh(value) if high == math.inf else -jnp.log(high - value)
        return jnp.log(value - low) - (0 if high == math.inf else jnp.log(high - value))

    def value(self, position: ArrayLike) -> Array:
        """The inverse of `position`. Its slope ignores clipping, so a search can leave a bound."""
        low, high = self._poles()
        finite = jnp.clip(jnp.asarray(position, float), -1e30, 1e30)
        position = _with_slope_of(finite, jnp.clip(finite, -FARTHEST, FARTHEST))
        if low == -math.inf:
            smooth = jnp.sinh(position) if high == math.inf else high - jnp.exp(-position)
        elif high == math.inf:
            smooth = low + jnp.exp(position)
        else:
            smooth = low + (high - low) * jax.nn.sigmoid(position)
        rounded = jnp.round(smooth) if self.whole else smooth
        return _with_slope_of(smooth, jnp.clip(rounded, *self._limits()))

    def sides(self, value: Array, width: ArrayLike) -> tuple[Array, Array]:
        """The values `width` below and above `value` in position. Whole ones move by at least 1."""
        below = self.value(self.position(value) - width)
        above = self.value(self.position(value) + width)
        if self.whole:
            below = jnp.maximum(jnp.minimum(below, jnp.round(value) - 1), self.range.low)
            above = jnp.maximum(above, jnp.round(value) + 1)
        return below, above

    def ends(self) -> tuple[float, float]:
        """The positions beyond which the value no longer changes."""
        first, last = (float(self.position(x)) if math.isfinite(x) else x for x in self._limits())
        return max(first, -FARTHEST), min(last, FARTHEST)

    def holds(self, value: Any) -> Any:
        low, high, excludes_low = self.range
        return (value > low if excludes_low else value >= low) & (value <= high)

    def short_value(self, position: ArrayLike, tolerance: float = 0.02) -> float:
        """The value with the fewest digits near `position`. A search cannot resolve more."""
        value = float(self.value(position))
        for digits in range(1, 10):
            short = float(f"{value:.{digits}g}")
            if self.holds(short) and abs(self.position(short) - self.position(value)) < tolerance:
                return short
        return value

    def _poles(self) -> tuple[float, float]:
        """The values whose positions are −∞ and +∞."""
        low, high, excludes_low = self.range
        bounds = [abs(bound) for bound in (low, high) if math.isfinite(bound)]
        scale = high - low if len(bounds) == 2 else max([1, *bounds])
        margin = 0.5 if self.whole else MARGIN * scale
        return low - (0 if excludes_low else margin), high + margin

    def _limits(self) -> tuple[float, float]:
        """The least and the greatest float32 in the range."""
        least, most = np.array(self.range[:2], np.float32)
        if not self.holds(float(least)):
            least = np.nextafter(least, most) if least else np.finfo(np.float32).tiny
        if not self.holds(float(most)):
            most = np.nextafter(most, least)
        return float(least), float(most)


@dataclasses.dataclass(frozen=True)
class Weights:
    """An array of floats. It has no range, so it is its own position."""

    name: str

    def of(self, policy: Any) -> Any:
        return _named_leaves(policy).get(self.name)

    def position(self, value: ArrayLike) -> Array:
        if jnp.iscomplexobj(value):
            raise InputError(
                f"The weights {self.name} are complex, and only real ones can be tuned. "
                "Keep their real and imaginary parts as two arrays, or freeze them."
            )
        return jnp.asarray(value, float)

    value = position


Free = Parameter | Weights
Names = str | Iterable[str]


def unconstrain(policy: Strategy, freeze: Names = ()) -> dict[str, Array]:
    """A policy's parameters and weights, as numbers that an optimiser may move anywhere.

    A parameter x in a range from a to b becomes log(x − a) − log(b − x), without the term of an
    infinite bound. One with no bounds becomes asinh(x). Weights stay as they are.

    Args:
        policy: the policy whose numbers are taken.
        freeze: the names of parameters or weights to leave out.

    Returns:
        The numbers by their dotted names. `constrain` turns them back into a policy.

    Raises:
        InputError: if a name is unknown, or nothing is left to tune.

    Example:
        >>> import jaxcache as jc
        >>> start = jc.EpsilonGreedy(0.5, jc.Every(10))
        >>> free = jc.tuning.unconstrain(start, freeze="schedule")
        >>> moved = jc.tuning.constrain(start, {"epsilon": free["epsilon"] - 100})
        >>> float(moved.epsilon)
        0.0
    """
    free = tunable(policy, freeze)
    for each in only_parameters(free):
        low, high, above = each.range
        name = f"{type(policy).__name__}'s {each.name}"
        checks.numbers(name, each.of(policy), low, high, above=above)
    return {each.name: each.position(each.of(policy)) for each in free}


def constrain(policy: Strategy, free: Mapping[str, ArrayLike]) -> Strategy:
    """The inverse of `unconstrain`.

    Args:
        policy: the policy whose numbers are replaced. Those that `free` lacks stay as they are.
        free: unconstrained numbers by name.

    Returns:
        The policy with those numbers, each inside its range.

    Raises:
        InputError: if a name is unknown.
    """
    by_name = {each.name: each for each in tunable(policy, (), "evolution")}
    if not isinstance(free, Mapping):
        raise InputError(f"free is {free!r:.60}. Give the dictionary from unconstrain(policy).")
    if strays := free.keys() - by_name.keys():
        raise unknown("parameter", strays.pop(), by_name)
    return with_values(policy, {by_name[name]: by_name[name].value(free[name]) for name in free})


def with_values(policy: Strategy, values: Mapping[Any, Any]) -> Strategy:
    """`policy` with a new value for each `Parameter` or `Weights` in `values`."""
    return eqx.tree_at(lambda old: [each.of(old) for each in values], policy, [*values.values()])


def only_parameters(free: Iterable[Free]) -> tuple[Parameter, ...]:
    return tuple(each for each in free if isinstance(each, Parameter))


def has_weights(free: Iterable[Free]) -> bool:
    return any(isinstance(each, Weights) for each in free)


def free_of(
    policy: Strategy, freeze: Names = (), estimator: str = "difference"
) -> tuple[Free, ...]:
    """What `estimator` can move, unless it is frozen: parameters that are set, and then weights."""
    if not isinstance(policy, Strategy):
        raise InputError(f"policy is {policy!r:.60}. Give a policy object, such as jc.MCUCBSC().")
    free: list[Free] = []
    for name, value, bounds in parameters_of(policy):
        path = name.rpartition(".")[0]
        owner = attrgetter(path)(policy) if path else policy
        if value is not None and bounds.low < bounds.high:
            free.append(Parameter(name, bounds, whole=isinstance(owner, Every)))
    arrays = _undeclared_arrays(policy)
    # A lone number is a weight only beside larger arrays, or if evolution is asked for.
    is_network = any(array.ndim for array in arrays.values())
    if estimator == "evolution" or (estimator == "difference" and is_network):
        free += map(Weights, arrays)
    frozen = _frozen(policy, freeze)
    return tuple(each for each in free if each.name not in frozen)


def tunable(
    policy: Strategy, freeze: Names = (), estimator: str = "difference"
) -> tuple[Free, ...]:
    """As `free_of`, but there must be something."""
    if free := free_of(policy, freeze, estimator):
        return free
    if frozen := free_of(policy, (), estimator):
        fix = f"Unfreeze {' or '.join(each.name for each in frozen)}"
    elif unset := [name for name, value, _ in parameters_of(policy) if value is None]:
        fix = f"Give {' or '.join(unset)} a value to start from, or declare one with jc.parameter"
    else:
        fix = "Choose a policy with a parameter, or declare one with jc.parameter"
    raise InputError(f"{type(policy).__name__} has nothing to tune. {fix}.")


def prepared(
    start: Strategy, scenarios: Sequence[Scenario], freeze: Names, include: Names, estimator: str
) -> tuple[Strategy, tuple[Free, ...]]:
    """`start` with a value for all that is to be tuned in `scenarios`, and what that is."""
    values = {name: value for name, value, _ in parameters_of(start)}
    everything = include in ("all", ("all",), ["all"])
    included = set(values) if everything else _picked(include, values, "include")
    for name in included - _frozen(start, freeze):
        implied = IMPLIED.get(name.rpartition(".")[2])
        if values[name] is None and implied:
            mean = np.mean([float(implied(scenario)) for scenario in scenarios])
            value = float(f"{mean:.6g}")
            start = eqx.tree_at(attrgetter(name), start, value, is_leaf=lambda x: x is None)
        elif values[name] is None and not everything:
            raise InputError(f"{type(start).__name__}'s {name} is None. Give it a first value.")

    def fitted(part: object) -> object:
        if not isinstance(part, Neural) or part.features is not None:
            return part
        features = scenarios[0].features
        return with_features(part, 0 if features is None else features.shape[1])

    start = jax.tree.map(fitted, start, is_leaf=lambda part: isinstance(part, Neural))
    free = tunable(start, freeze, estimator)
    if has_weights(free):
        # A run's time goes with 1/Δ, and variants with one Δ share their requests.
        slow = {each.name for each in only_parameters(free) if each.whole} - included
        free = tuple(each for each in free if each.name not in slow)
    return start, free


def can_be_tuned(policy: Strategy) -> bool:
    """Whether `tune` finds anything to move, if all is included."""
    names = {name.rpartition(".")[2] for name, _, _ in parameters_of(policy)}
    return bool(free_of(policy) or names & IMPLIED.keys())


def left_out(start: Strategy, free: Sequence[Free], freeze: Names) -> list[str]:
    """The declared parameters that are neither tuned nor frozen."""
    named = {each.name for each in free} | _frozen(start, freeze)
    movable = [name for name, _, bounds in parameters_of(start) if bounds.low < bounds.high]
    return [name for name in movable if name not in named]


def _frozen(policy: Strategy, freeze: Names) -> set[str]:
    declared = [name for name, _, _ in parameters_of(policy)]
    return _picked(freeze, [*declared, *_undeclared_arrays(policy)], "freeze")


def _picked(names: Names, among: Iterable[str], purpose: str) -> set[str]:
    """The dotted names `among` that begin with one of `names`, or have it as a part."""
    meanings: dict[str, set[str]] = {}
    for dotted in among:
        parts = dotted.split(".")
        for name in [*itertools.accumulate(parts, "{}.{}".format), *parts]:
            meanings.setdefault(name, set()).add(dotted)
    picked = set()
    for name in [names] if isinstance(names, str) else names or ():
        if name not in meanings:
            raise unknown(f"parameter to {purpose},", name, meanings)
        picked |= meanings[name]
    return picked


def _undeclared_arrays(policy: Strategy) -> dict[str, Array]:
    declared = {name for name, _, _ in parameters_of(policy)}
    others = {name: leaf for name, leaf in _named_leaves(policy).items() if name not in declared}
    return {name: leaf for name, leaf in others.items() if eqx.is_inexact_array(leaf) and leaf.size}


def _named_leaves(policy: Any) -> dict[str, Any]:
    """A `Prior` counts as one leaf: its estimates describe the files, and are no weights."""
    leaves = jax.tree.leaves_with_path(policy, is_leaf=lambda part: isinstance(part, Prior))
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _with_slope_of(smooth: Array, exact: Array) -> Array:
    return jax.lax.stop_gradient(exact) + (smooth - jax.lax.stop_gradient(smooth))
