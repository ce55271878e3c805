"""Train Stable-Baselines3's PPO on a small Env, and score it beside our policies.

It needs `pip install stable-baselines3`, and is no part of the tests.
"""

import numpy as np
import torch
import tyro
from gymnasium.wrappers import FlattenObservation
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import jaxcache as jc
from jaxcache.env.gym import GymEnv
from jaxcache.intervals import mean_and_ci95

HORIZON, TEST_SEED = 500, 1000
SCENARIO = jc.Scenario.zipf(files=20, capacity=4, max_users=20, skew=0.9, sizes=[1])
POLICIES = (jc.Informed(), jc.CostAwareUCB(), jc.Thompson(), jc.MCUCBSC(), jc.FixedRandom())


def of_ppo(shuffle: bool, steps: int, experiments: int, seed: int) -> np.ndarray:
    """Each test episode's efficiency. PPO has its default settings, and normalised inputs."""
    env = FlattenObservation(GymEnv(jc.Env(SCENARIO, HORIZON, shuffle=shuffle)))
    normalised = VecNormalize(DummyVecEnv([lambda: env]))
    model = PPO("MlpPolicy", normalised, seed=seed, device="cpu").learn(steps)
    totals = np.zeros((experiments, 2))
    for episode in range(experiments):
        observation, done = env.reset(seed=None if episode else TEST_SEED)[0], False
        while not done:
            action = model.predict(normalised.normalize_obs(observation), deterministic=True)[0]
            observation, reward, done, _, info = env.step(action)
            totals[episode] += float(reward), info["traffic"]
    return totals[:, 0] / totals[:, 1]


def of_policy(policy: jc.Policy, experiments: int) -> np.ndarray:
    """The same, on the same requests. Sizes are 1, so hits are the size that was really served."""
    run = jc.simulate(
        SCENARIO, policy, HORIZON, experiments, TEST_SEED, checkpoints=1, progress=False
    )
    return np.asarray((run.hits - run.cost) / run.total_requests)[:, -1]


def print_row(name: str, efficiencies: np.ndarray) -> None:
    print("| {} | {:.1f} ± {:.1f} |".format(name, *mean_and_ci95(100 * efficiencies)), flush=True)


def main(steps: int = 20_000, experiments: int = 100, seed: int = 0) -> None:
    torch.set_num_threads(1)
    print("| Agent | Efficiency, % |\n|---|---|")
    for policy in POLICIES:
        print_row(f"`{policy!r}`", of_policy(policy, experiments))
    for shuffle in (True, False):
        print_row(f"PPO, `shuffle={shuffle}`", of_ppo(shuffle, steps, experiments, seed))


if __name__ == "__main__":
    tyro.cli(main)
