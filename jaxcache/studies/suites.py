"""The suite. A released one never changes: a changed one replaces it, under the next number."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcache.logs import Log
from jaxcache.model.arrivals import Daily, Exactly
from jaxcache.model.drift import Contexts, Crossfade, RiseAndFade, ShotNoise
from jaxcache.model.predictions import NoisyOracle
from jaxcache.model.scenario import Scenario


class Case(NamedTuple):
    """A scenario of a benchmark.

    Attributes:
        horizon: None for all of a log.
        policies: the specs of those that run in this scenario alone.
        log, period: what the scenario was made from, if a user added it.
        experiments: how many each policy gets, if not the suite's number.
    """

    scenario: Scenario
    horizon: int | None
    policies: tuple[str, ...] = ()
    log: Log | None = None
    period: str | int | None = None
    experiments: int | None = None


class Suite(NamedTuple):
    """Scenarios, and the policies to compare in them.

    Attributes:
        cases: by name.
        policies: specs for each kind of feedback, "hits" and "full".
        experiments: how many each policy gets in each scenario.
        eviction: libCacheSim's rules. They run with full feedback, where requests have an order.
        in_hindsight: labels of grids among `policies`, such as "LFU, tuned" for the spec
            "LFU, tuned=LFU(discount=[1, 0.999])". Each is shown as one rival, at its best setting
            in each scenario.
        rules: the specs of our own rules, which run wherever `eviction` does.
    """

    cases: dict[str, Case]
    policies: dict[str, tuple[str, ...]]
    experiments: int
    eviction: tuple[str, ...] = ()
    in_hindsight: tuple[str, ...] = ()
    rules: tuple[str, ...] = ()


def _there_and_back(periods: int) -> np.ndarray:
    """[periods, 20] one request a period, for each of 20 files in turn, forwards and then back.

    The ten files with the most requests are never the next to be asked for.
    """
    forwards = np.arange(20)
    there_and_back = np.concatenate([forwards, forwards[::-1]])
    return np.eye(20, dtype=np.int32)[np.resize(there_and_back, periods)]


def _standard_3() -> Suite:
    horizon = 10_000

    def changing(*policies: str, **change: Any) -> Case:
        return Case(Scenario.zipf(skew=0.8, **change), horizon, policies)

    # Fading scenarios share their compiled programs. A crossfade in one step is a reshuffle.
    def fading(periods: int, step: int = 100, swing: float = 0) -> Case:
        return changing(
            drift=Crossfade(periods=periods, step=step), arrivals=Daily(25, swing, 1440)
        )

    shot_noise = ShotNoise(lifetimes=(500, 2_000, 10_000), tail=2.5, last_birth=horizon)
    adversarial = Scenario.from_counts(_there_and_back(horizon), capacity=10)
    # As in the papers on predictions, requests come singly, sizes are equal and loads are free.
    single: dict[str, Any] = {"arrivals": Exactly(1), "sizes": 1, "cost_weight": 0}
    predicted = Scenario.zipf(2_000, 100, predictions=NoisyOracle(0.75), **single)
    cases = {
        # A long run on steady demand varies little, so it needs fewer experiments.
        "paper": Case(Scenario.zipf(), 20_000, experiments=24),
        "short": Case(Scenario.zipf(), 2_000, experiments=96),
        "large": Case(Scenario.zipf(10_000, "4%", 500, 0.8), 2_000, experiments=12),
        "reshuffle": fading(2_500, step=2_500),
        "crossfade": fading(5_000),
        "daily": fading(5_000, swing=0.8),
        "rise-and-fade": changing(drift=RiseAndFade(1_000, last_birth=horizon)),
        "shot-noise": changing(drift=shot_noise),
        "adversarial": Case(adversarial, horizon, experiments=12),
        "predictions": Case(predicted, 4_000, ("OptimisticFTPL=OptimisticFTPL()",)),
        "context": changing("ContextualUCB=ContextualUCB()", drift=Contexts(number=4, step=100)),
    }
    discounts = [1, 0.9999, 0.9997, 0.999, 0.997, 0.99, 0.97, 0.9]
    in_hindsight = ("CostAwareUCB, best discount", "LFU, best discount")
    # A discount of 1 forgets nothing, and shares the program of the other discounts.
    policies: dict[str, tuple[str, ...]] = {
        "hits": (
            "AdaptiveUCB=AdaptiveUCB()",
            "CostAwareUCB=CostAwareUCB(discount=1)",
            f"{in_hindsight[0]}=CostAwareUCB(discount={discounts})",
            "Thompson=Thompson()",
            "MCUCBSC=MCUCBSC(Every(10))",
        ),
        "full": (
            "AdaptiveUCB=AdaptiveUCB()",
            "LFU=LFU(discount=1)",
            f"{in_hindsight[1]}=LFU(discount={discounts})",
            "FTPL=FTPL()",
            "OnlineGradient=OnlineGradient()",
            "MirrorDescent=MirrorDescent()",
        ),
    }
    rules = ("AdaptiveEviction=AdaptiveEviction()", "LRU=LRU()")
    return Suite(cases, policies, 48, ("S3-FIFO",), in_hindsight, rules)


SUITES: dict[str, Callable[[], Suite]] = {"standard-3": _standard_3}
DEFAULT_SUITE = "standard-3"
