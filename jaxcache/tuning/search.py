"""The search: a coarse survey of each parameter, and then the optimiser's loop."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcache.backend import platform
from jaxcache.engine.effort import runs_for_a_card
from jaxcache.errors import InputError
from jaxcache.policies.strategy import Strategy
from jaxcache.tuning.estimators import WIDTH, Estimator, sample, variants
from jaxcache.tuning.parameters import Parameter, has_weights, only_parameters, with_values
from jaxcache.tuning.trials import Trials

SURVEY_POINTS = 10
SURVEY_SPACING = 1.5  # Neighbouring points differ by this in position, a factor of about 4.5.
FIRST_WIDTH = 1.0  # Wide differences see past noise at first. Narrow ones have less bias.

Position = dict[str, Array]  # A policy's free numbers, as `unconstrain` gives them.


class Visit(NamedTuple):
    """One row of the history. `value` is the noisy estimate that the search saw there."""

    start: int
    step: int
    phase: str
    value: float
    parameters: dict[str, float]


class SearchState(NamedTuple):
    """Where the search is. A step replaces it whole, so Ctrl-C never leaves half a step."""

    positions: list[Position]  # [starts]
    optimizer_states: list[optax.OptState]  # [starts]
    history: list[Visit]
    steps: int = 0


def default_optimizer(rate: float, steps: int, training: bool) -> optax.GradientTransformation:
    """Adam with cosine decay."""
    rates = optax.cosine_decay_schedule(rate, steps)
    if training:
        # Only the direction counts, so that one step near a cliff does not drown the next fifty.
        return optax.chain(optax.clip_by_global_norm(1e-4), optax.adam(rates, b1=0.8, eps=1e-12))
    # Adam gets a short memory, since the slope changes by orders of magnitude on the way.
    return optax.adam(rates, b1=0.5, b2=0.9)


class Search:
    """All the starts, moving in step on the same experiments. It has an answer at any time.

    `steps` is the number of steps, and `rounds` the most that one comparison may take.
    """

    def __init__(
        self,
        starts: Sequence[Strategy],
        estimator: Estimator,
        trials: Trials,
        optimizer: Any,
        steps: int,
        rounds: int,
    ) -> None:
        self.starts = starts
        self.estimator = estimator
        self.trials = trials
        self.steps = steps
        self.rounds = rounds
        self.free = estimator.free
        self.parameters = only_parameters(self.free)
        self.sign = estimator.metric.sign
        positions = [{x.name: x.position(x.of(start)) for x in self.free} for start in starts]
        self.optimizer = _checked(optimizer, positions[0])
        self.state = SearchState(positions, list(map(self.optimizer.init, positions)), [])
        self._update = jax.jit(self.optimizer.update)
        self._recent: list[list[Position]] = []  # Where each step has led.

    def survey(self, parameter: Parameter) -> None:
        """Move each start to the best of a few far-apart values: a slope stops at a valley."""
        rounds = [self.trials.fresh() for _ in range(self.rounds)]
        positions, before, after = [], [], []
        for start, here in enumerate(self.state.positions):
            spaced = _spaced(parameter, float(here[parameter.name]))
            points = [here | {parameter.name: jnp.asarray(x, float)} for x in spaced]
            values = self._race([self._policy(start, point) for point in points], rounds)
            best = np.argmax(self.sign * values)  # A tie keeps the nearest.
            positions.append(points[best])
            before.append(values[0])
            after.append(values[best])
        history = self.state.history or self._visits("start", self.state.positions, before, [])
        history = self._visits("survey", positions, after, history)
        self.state = SearchState(positions, list(map(self.optimizer.init, positions)), history)

    def step(self) -> None:
        """Move each start along an estimate of its gradient."""
        state = self.state
        positions = [self._clipped(position) for position in state.positions]
        policies = [self._policy(start, position) for start, position in enumerate(positions)]
        estimate = self._differences if self.estimator.name == "difference" else self._samples
        values, slopes = estimate(policies)
        moved, optimizer_states = [], []
        for start, position in enumerate(positions):
            losses = (jnp.asarray(-self.sign * slope, float) for slope in slopes[start])
            gradient = {x.name: loss for x, loss in zip(self.free, losses, strict=True)}
            update, optimizer_state = self._update(
                gradient, state.optimizer_states[start], position, value=-self.sign * values[start]
            )
            moved.append(self._clipped(optax.apply_updates(position, update)))
            optimizer_states.append(optimizer_state)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(moved)):
            raise InputError(f"Step {state.steps + 1} is not finite. Check the learning rate.")
        history = self._visits("step", positions, values, state.history)
        self.state = SearchState(moved, optimizer_states, history, state.steps + 1)
        if not has_weights(self.free):
            self._recent.append(moved)

    def answer(self) -> tuple[Strategy, Strategy]:
        """The start that led in the last quarter of the steps, and where it is now.

        Without weights, its place is the mean over that quarter, to damp the noise of the steps.
        """
        last = max(1, self.state.steps // 4)
        values = np.reshape([visit.value for visit in self.state.history], (-1, len(self.starts)))
        start = int(np.argmax(self.sign * values[-last:].sum(0)))
        path = [positions[start] for positions in self._recent[-last:] or [self.state.positions]]
        position = jax.tree.map(lambda *places: np.mean(places, 0), *path)
        short = {each: each.short_value(position[each.name]) for each in self.parameters}
        return self.starts[start], with_values(self._policy(start, position), short)

    def _race(self, policies: list[Strategy], rounds: list[range]) -> np.ndarray:
        """[policies] their values. Those that noise cannot tell from the leader run again."""
        table = self.trials.values(policies, rounds[0])
        values = table.mean(1)
        racing = np.arange(len(policies))
        for experiments in rounds[1:]:
            leader = np.argmax(self.sign * table.mean(1))
            close = self.trials.unsettled(table - table[leader])
            if not close.any():
                break
            close[leader] = True
            level = values[racing[leader]]
            racing = racing[close]
            more = self.trials.values([policies[index] for index in racing], experiments)
            table = np.hstack([table[close], more])
            means = table.mean(1)
            # The leader keeps its level, so that all stay comparable with those that dropped out.
            values[racing] = level + means - means[np.argmax(self.sign * means)]
        return values

    def _differences(self, policies: list[Strategy]) -> tuple[Any, Any]:
        """Values and slopes by central differences, from as many rounds as noise calls for.

        The policies themselves are not run: their variants stand for them.
        """
        width = np.geomspace(FIRST_WIDTH, WIDTH, self.steps)[self.state.steps]
        around = [variants(self.estimator._replace(width=width), policy) for policy in policies]
        sides = [
            with_values(policy, {x: float(column[member]) for x, column in moved.values.items()})
            for policy, moved in zip(policies, around, strict=True)
            for member in range(1, self.estimator.population)
        ]
        tables = []
        for _ in range(self.rounds):
            tables.append(self.trials.values(sides, self.trials.fresh()))
            table = np.hstack(tables).reshape(len(policies), 2, len(self.free), -1)
            rises = table[:, 0] - table[:, 1]
            if not self.trials.unsettled(rises).any():
                break
        slopes = [moved.slopes(own.mean(1)) for moved, own in zip(around, rises, strict=True)]
        return table.mean((1, 2, 3)), slopes

    def _samples(self, policies: list[Strategy]) -> tuple[Any, Any]:
        """Values and slopes by the score function or by evolution, from one round."""
        workloads = self.trials.workloads
        if has_weights(self.free):  # The scenarios take turns, in a shuffled order.
            passes, turn = divmod(self.state.steps, len(workloads))
            order = np.random.RandomState([self.trials.seed, passes]).permutation(len(workloads))
            workloads = [workloads[order[turn]]]
        experiments = np.array(self.trials.fresh(), np.uint32)
        runs = len(experiments) * self.estimator.population
        first = workloads[0]
        too_few = platform.has_host() and runs < runs_for_a_card(
            first.scenario, policies[0], first.horizon
        )
        with platform.on_host(too_few):
            root = jax.random.key(self.trials.seed, impl="threefry2x32")
            keys = jax.vmap(jax.random.fold_in, (None, 0))(root, experiments)
            samples = [sample(self.estimator, policy, workloads, keys) for policy in policies]
        self.trials.count(len(policies) * len(workloads) * runs)
        means = jax.tree.map(lambda values: np.asarray(values, float).mean(0), samples)
        return [mean.values for mean in means], [mean.slopes for mean in means]

    def _policy(self, start: int, position: Position) -> Strategy:
        values = {each: each.value(position[each.name]) for each in self.free}
        numbers = {each: float(values[each]) for each in self.parameters}
        return with_values(self.starts[start], values | numbers)

    def _clipped(self, position: Position) -> Position:
        # At a bound a policy's choices are no longer random, and the score function needs them.
        margin = 1 if self.estimator.name == "score" else 0
        clipped = dict(position)
        for each in self.parameters:
            first, last = each.ends()
            clipped[each.name] = jnp.clip(position[each.name], first + margin, last - margin)
        return clipped

    def _visits(
        self, phase: str, positions: list[Position], values: Any, history: list[Visit]
    ) -> list[Visit]:
        """`history`, with one more row for each start."""
        step = len(history) // len(self.starts)
        rows = []
        for start, position in enumerate(positions):
            at = {x.name: float(f"{x.value(position[x.name]):.7g}") for x in self.parameters}
            rows.append(Visit(start, step, phase, float(values[start]), at))
        return history + rows


def _spaced(parameter: Parameter, position: float) -> list[float]:
    """`position` and the evenly spaced positions nearest to it, as far as the range goes."""
    offsets = SURVEY_SPACING * np.arange(-SURVEY_POINTS, SURVEY_POINTS + 1)
    spaced = set(np.clip(position + offsets, *parameter.ends()))
    return sorted(spaced, key=lambda x: (round(abs(x - position), 6), x))[:SURVEY_POINTS]


def _checked(optimizer: Any, position: Position) -> optax.GradientTransformationExtraArgs:
    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(
            f"optimizer is {optimizer!r:.60}. Give an optax optimiser, such as optax.adam(0.3)."
        )
    optimizer = optax.with_extra_args_support(optimizer)
    try:
        jax.eval_shape(optimizer.update, position, optimizer.init(position), position, value=1.0)
    except TypeError as error:
        raise InputError(
            f"The optimiser needs more than a value and a gradient ({error}). A line search cannot "
            "work on a noisy objective, so turn it off, as in optax.lbfgs(0.1, linesearch=None)."
        ) from None
    return optimizer
