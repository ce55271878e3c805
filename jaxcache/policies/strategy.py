"""What a policy and a rule have in common."""

from typing import ClassVar

from jaxcache.spec.parameters import Component


class Strategy(Component, public=False):
    """A `Policy`, which acts between periods, or a `Rule`, which acts on each request."""

    told: ClassVar[tuple[str, ...]] = ()


def is_learner(strategy: Strategy) -> bool:
    """Whether it must find the demand out for itself. Otherwise it is only a reference."""
    return not {"demand", "future"} & set(strategy.told)
