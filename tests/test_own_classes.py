"""Users' classes: stored results must never pass for those of an edited class."""

import itertools
import json
import operator

import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, small

import jaxcache as jc
from jaxcache.parts.parameters import CLASSES
from jaxcache.store import user_code
from jaxcache.sweeps import folder
from jaxcache.sweeps.api import described

SOURCE = """
import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

import jaxcache as jc

NUMBER, PAIR, TABLE, ARRAY, INNER, DEFAULT = 11, (12, 0), {"a": [13]}, np.full(2000, 0.0), 15, 16
ARRAY[1000] = 14
SQUASH, KEY, BOUND = jnp.tanh, jax.random.key(17), functools.partial(jnp.add, 18)
demand = "unused"


@jax.jit
def helper(x, shift=DEFAULT):
    return x + shift + 19


def adder(amount):
    return lambda x: x + amount


add = adder(20)


class Settings:
    weight = 21


class Gap(jc.Schedule):
    def gap(self, period):
        return 22


class Edited(jc.CountingPolicy):
    first: float = jc.parameter(23)
    bonus: float = jc.parameter(24, kw_only=True)
    schedule: ClassVar = jc.Every(25)
    other: ClassVar = Gap()
    CONSTANT = 26

    @property
    def scale(self):
        return 27

    @staticmethod
    def offset():
        return 28

    def score(self, facts, state, key, period, cached):
        extra = NUMBER + PAIR[0] + TABLE["a"][0] + ARRAY.sum() + (lambda: INNER)() + Settings.weight + 29
        return SQUASH(helper(add(BOUND(state.demand(facts))))) + extra + jax.random.uniform(KEY)
"""


@pytest.fixture
def config_of(tmp_path):
    numbers = itertools.count()

    def config_of(source):
        (path := tmp_path / f"own{next(numbers)}.py").write_text(source)
        user_code.import_source(str(path), source)
        return described(None, {"policy": "Edited(1)", "files": 12}).config

    imported = dict(user_code.SOURCES)
    yield config_of
    user_code.SOURCES.clear()
    user_code.SOURCES.update(imported)


def test_every_edit_that_matters_is_refused(config_of, tmp_path):
    with folder.claim(tmp_path / "out", config_of(SOURCE)):
        pass
    for old, new in [("tanh", "sin"), *((str(number), "99") for number in range(11, 30) if number != 23)]:
        assert SOURCE.count(old) == 1 + (old == "20")
        with pytest.raises(jc.InputError, match=r"the code of Edited has changed|it has policy = Edited"):
            folder.check_usable(tmp_path / "out", config_of(new.join(SOURCE.rsplit(old, 1))))
    for old, new in [("23", "99"), ("unused", "other"), ("import functools", "# A note.\nimport functools")]:
        folder.check_usable(tmp_path / "out", config_of(SOURCE.replace(old, new)))


def test_the_marks_of_format_1_stay_as_they_are(config_of):
    """Were one to change, every stored sweep that has it would be refused."""
    log = jc.read_log({"id": ["a", "b", "a"], "time": [0, 30, 90], "size": [10, 90, 10]})
    scenarios = {"own": small(drift=jc.Reshuffle(50)), "zipf": jc.Scenario.zipf(12), "log": log.scenario("1min", 90)}
    marks = config_of(SOURCE)["sources"]
    for settings in ({"log": log}, {"scenario": scenarios}, {"sizes": [1, 2], "popularity": [3, 1]}):
        marks |= described(None, settings | {"policy": "Myopic()"}).config["sources"]
    assert marks == json.loads((ROOT / "tests" / "fixtures" / "format1" / "marks.json").read_text())


def test_marks_ignore_the_last_bit_but_not_one_byte(config_of):
    def marks(sizes, popularity):
        forms = {"sizes": sizes, "popularity": popularity}, {"scenario": small(sizes, popularity, "30%")}
        constants = [SOURCE.replace("= 11,", f"= {each},") for each in (sizes[0], f"np.array({popularity.tolist()})")]
        configs = [described(None, form | {"policy": "Myopic()"}).config for form in forms]
        return [config["sources"] for config in (*configs, *map(config_of, constants))]

    sizes, popularity = np.exp(np.arange(1.0, 13)), np.arange(2.0, 14) ** -0.8
    here = marks(sizes, popularity)
    assert here == marks(np.nextafter(sizes, 0), np.nextafter(popularity, 1))
    assert all(map(operator.ne, here, marks(sizes * 1.00001, popularity + 1e-5)))
    assert all(map(operator.ne, marks(np.full(12, 3e9), popularity)[:3], marks(np.full(12, 3e9 + 1), popularity)))


def test_a_saved_policy_keeps_its_values_when_a_default_is_edited(config_of, tmp_path):
    config_of(SOURCE)
    jc.Controller(CLASSES["Edited"](), {"a": 1, "b": 1}, 1).save(tmp_path / "saved.json")
    config_of(SOURCE.replace("23", "99").replace("24", "99"))
    assert "Edited(23, bonus=24)" in repr(jc.Controller.restore(tmp_path / "saved.json"))


class Terse(jc.EpsilonGreedy):
    def __repr__(self):
        return "Terse()"


def test_settings_that_print_alike_are_not_merged(tmp_path):
    with pytest.raises(jc.InputError, match="Two different policies are spelt Terse"):
        jc.sweep(policy=[Terse(0.1), Terse(0.2)])
    with pytest.raises(jc.InputError, match="builds another policy"):
        jc.Controller(Terse(0.2), {"a": 1}, 1).save(tmp_path / "saved.json")
    assert len(described(None, {"policy": [Terse(0.1), Terse(jnp.float32(0.1))], "files": 12}).policies) == 1


class Oracle(jc.Informed):
    pass


@pytest.mark.usefixtures("quick_compile")
def test_a_users_oracle_is_no_learner():
    results = jc.sweep(scenario=small(), policy=[Oracle(), jc.Myopic()], horizon=100, experiments=4, progress=False)
    oracle, _ = jc.summarize(results).itertuples()
    assert (oracle.learner, oracle.against) == (False, "Myopic(Every(10))")
    assert oracle.difference > 0
