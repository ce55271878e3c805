"""An `Env` with Gymnasium's interface. It needs the `gymnasium` extra."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcache import checks
from jaxcache.backend import rng
from jaxcache.env import actions
from jaxcache.env.env import Env, Episode, Observation
from jaxcache.errors import InputError, import_extra

if TYPE_CHECKING:
    import gymnasium
else:
    gymnasium = import_extra("gymnasium", "gymnasium")

Arrays = dict[str, Any]


class GymEnv(gymnasium.Env):
    """One episode at a time, for libraries that do not use JAX.

    After `reset(seed=s)`, episode i has the requests of experiment i of `simulate(seed=s)`. A seed
    of 2³² or more, and a `np_random` that you set, draw such a seed.

    Args:
        env: the environment.
        actions: "scores", from −1 to 1, where a file that scores −1 is not cached, or "sets", of 0
            and 1. In a fractional scenario, actions are always fractions from 0 to 1.
        render_mode: only None.
    """

    def __init__(self, env: Env, *, actions: str = "scores", render_mode: None = None) -> None:
        self._episodes = _Episodes(env, actions, render_mode, ())
        self.observation_space = self._episodes.observation_space
        self.action_space = self._episodes.action_space

    def reset(
        self, *, seed: int | None = None, options: Arrays | None = None
    ) -> tuple[Arrays, Arrays]:
        """Begin the next episode. Returns the observation, and no information."""
        super().reset(seed=_checked_seed(seed))
        return self._episodes.begin(seed, self.np_random), {}

    def step(self, action: Any) -> tuple[Arrays, float, bool, bool, Arrays]:
        """As `Env.step`. The time left is observed, so an episode ends, and is never truncated."""
        observation, reward, done, info = self._episodes.step(action)
        info = {name: value if value.ndim else value.item() for name, value in info.items()}
        return observation, float(reward), bool(done), False, info


class GymVectorEnv(gymnasium.vector.VectorEnv):
    """Episodes as one batch. They end together, and the step after their last begins the next.

    Args:
        num_envs: their number. The other arguments are as in `GymEnv`.
    """

    def __init__(
        self, env: Env, num_envs: int, *, actions: str = "scores", render_mode: None = None
    ) -> None:
        self.num_envs = checks.whole("num_envs", num_envs, 1, 2**20)
        self.metadata = {"autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP}
        self._episodes = _Episodes(env, actions, render_mode, (self.num_envs,))
        self._done = False
        self.single_observation_space = self._episodes.observation_space
        self.single_action_space = self._episodes.action_space
        batched = functools.partial(gymnasium.vector.utils.batch_space, n=self.num_envs)
        self.observation_space = batched(self.single_observation_space)
        self.action_space = batched(self.single_action_space)

    def reset(
        self, *, seed: int | None = None, options: Arrays | None = None
    ) -> tuple[Arrays, Arrays]:
        """Begin the next episodes."""
        if not np.all((options or {}).get("reset_mask", True)):
            raise InputError(
                "These episodes run in step, so they cannot be reset one by one. Leave reset_mask "
                "out."
            )
        super().reset(seed=_checked_seed(seed))
        self._done = False
        return self._episodes.begin(seed, self.np_random), {}

    def step(self, actions: Any) -> tuple[Arrays, np.ndarray, np.ndarray, np.ndarray, Arrays]:
        """As `GymEnv.step`, for every episode."""
        never = np.zeros(self.num_envs, bool)
        if self._done:
            return self.reset()[0], np.zeros(self.num_envs), never, never.copy(), {}
        observation, reward, done, info = self._episodes.step(actions)
        self._done = bool(done.all())
        masks = {f"_{name}": ~never for name in info}
        return observation, reward.astype(float), done, never, info | masks


class _Episodes:
    """The state that Gymnasium keeps out of sight, for a batch of the shape () or (episodes,)."""

    def __init__(self, env: Env, kind: str, render_mode: None, batch: tuple[int, ...]) -> None:
        if not isinstance(env, Env):
            raise InputError(
                f"env is {env!r:.60}. Give an Env, such as jc.Env(jc.Scenario.zipf(), 1000)."
            )
        if render_mode is not None:
            raise InputError(f"render_mode is {render_mode!r:.60}. Give None: nothing is drawn.")
        self._env = env
        self._batch = batch
        self._kind = checks.choice("actions", kind, ("scores", "sets"))
        example = jax.eval_shape(lambda: env.reset(jax.random.key(0))[0])
        self._shape = example.cached.shape
        self.observation_space = _space_of(example, env)
        self.action_space: Any = gymnasium.spaces.MultiBinary(self._shape)
        if env.scenario.fractional:
            self.action_space = gymnasium.spaces.Box(0, 1, self._shape)
        elif kind == "scores":
            self.action_space = gymnasium.spaces.Box(-1, 1, self._shape)
        self._generator: np.random.Generator | None = None  # The one that `_seed` belongs to.
        self._seed = self._begun = 0
        self._state: Episode | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}

    @functools.cached_property
    def _compiled(self) -> tuple[Callable, Callable]:
        def reset(key_data: np.ndarray) -> tuple[Observation, Episode]:
            return self._env.reset(rng.as_key(key_data))

        if self._batch:
            return jax.jit(jax.vmap(reset)), jax.jit(jax.vmap(self._env.step))
        return jax.jit(reset), jax.jit(self._env.step)

    def begin(self, seed: int | None, generator: np.random.Generator) -> Arrays:
        if seed is not None or generator is not self._generator:
            given = seed is not None and seed < 2**32
            self._seed = int(seed or 0) if given else int(generator.integers(2**32))
            self._generator = generator
            self._begun = 0
        numbers = self._begun + np.arange(np.prod(self._batch, dtype=int))
        keys = rng.experiment_keys(self._seed, numbers).reshape(*self._batch, 2)
        observation, self._state = self._compiled[0](keys)
        self._begun += len(numbers)
        return self._on_host(observation)

    def step(self, action: Any) -> tuple[Arrays, np.ndarray, np.ndarray, Arrays]:
        if self._state is None:
            raise InputError("No episode has begun. Call reset before step.")
        observation, self._state, *rest = self._compiled[1](self._state, self._converted(action))
        reward, done, info = jax.tree.map(np.array, rest)
        return self._on_host(observation), reward, done, info

    def _converted(self, action: Any) -> np.ndarray:
        fractional = self._env.scenario.fractional
        action = actions.checked(action, (*self._batch, *self._shape), fractional)
        if fractional:
            return action.astype(np.float32)
        if self._kind == "scores":
            scores = np.where(action > -1, action, -np.inf).astype(np.float64)
            return actions.narrowed(scores, self._env.solver)
        stray = action[(action != 0) & (action != 1)]  # Some libraries give a set as floats.
        if stray.size:
            raise InputError(
                f"action has the value {stray[0]}. Give 0 or 1, or use actions='scores'."
            )
        return action.astype(bool)

    def _on_host(self, observation: Observation) -> Arrays:
        arrays = {}
        for name, space in self.observation_space.items():
            shape = (*self._batch, *(space.shape or ()))
            arrays[name] = np.array(getattr(observation, name), np.float32).reshape(shape)
        return arrays


def _checked_seed(seed: Any) -> int | None:
    if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
        raise InputError(f"seed is {seed!r:.60}. Give one whole number from 0 up.")
    return None if seed is None else int(seed)


def _space_of(example: Observation, env: Env) -> "gymnasium.spaces.Dict":
    """Every part is a Box with at least one axis, as the usual libraries expect."""
    ranges: dict[str, tuple[float, float]] = {
        "period": (0, env.horizon + 1),
        **dict.fromkeys(("periods", "periods_left"), (0, env.horizon)),
        **dict.fromkeys(("cached", "available"), (0, 1)),
        **dict.fromkeys(("hits", "total_hits"), (0, 2**31 - 1)),
        **dict.fromkeys(("features", "context"), (-1e30, 1e30)),
    }
    boxes: dict[str, Any] = {
        name: gymnasium.spaces.Box(*ranges.get(name, (0, 1e18)), part.shape or (1,))
        for name, part in example._asdict().items()
        if part is not None
    }
    return gymnasium.spaces.Dict(boxes)
