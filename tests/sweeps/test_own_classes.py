"""Users' classes: stored results must never pass for those of an edited class."""

import itertools
import operator
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import small

import jaxcache as jc
from jaxcache.cli import main
from jaxcache.spec.parameters import CLASSES, to_spec
from jaxcache.store import user_code
from jaxcache.sweeps.api import described
from jaxcache.sweeps.cluster import Local
from jaxcache.sweeps.estimate import dry_run
from jaxcache.sweeps.runner import Runner
from jaxcache.sweeps.table import Chunk

pytestmark = [
    pytest.mark.usefixtures("drawn"),
    pytest.mark.filterwarnings("ignore:Using `field"),
]

# Each of the numbers 11 to 29 lies in another kind of place.
SOURCE = """
import dataclasses
import functools
import pathlib
import types
from fractions import Fraction
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcache as jc
from jaxcache.model.drift import Drift

SPACE, SERIES, SHARE = types.SimpleNamespace(a=11), pd.Series([12.0]), Fraction(13, 7)
ARRAY = np.zeros(2000)
ARRAY[1000] = 14
SQUASH, KEY = jnp.tanh, jax.random.key(15)
DATA = pathlib.Path(__file__).with_name("data.txt")
DATA.write_text("16")
IMPORTED = types.ModuleType("elsewhere")
IMPORTED.weight = 17


@dataclasses.dataclass(slots=True)
class Settings:
    weight: float = 18


class Helper:
    def __init__(self):
        self.weight = 19


@jax.jit
def helper(x):
    return jax.nn.relu(x) + jnp.asarray(ARRAY)[x.astype(int)] + 20


class Gap(jc.Schedule):
    def gap(self, period):
        return 21


class Choosy(jc.Solver):
    def solve(self, scores, sizes, capacity, key):
        return jc.Greedy().solve(scores + 22, sizes, capacity, key)


class Reference(jc.Solver):
    def solve(self, scores, sizes, capacity, key):
        return jc.Greedy().solve(scores + 25, sizes, capacity, key)


class Tilt(Drift):
    step: float = jc.parameter(50)

    def weights(self, initial, key, period):
        return initial + 26


class Edited(jc.CountingPolicy):
    first: float = jc.parameter(23)
    bonus: float = jc.parameter(24, kw_only=True)
    hidden: float = eqx.field(init=False)
    solver: jc.Solver = eqx.field(default=Choosy(), kw_only=True)
    schedule: ClassVar = Gap()

    def __post_init__(self):
        self.hidden = 27.0

    def score(self, facts, state, key, period, cached):
        scores = SQUASH(helper(state.demand(facts))) * self.hidden * self.bonus
        scores *= jax.random.uniform(KEY) * Settings().weight
        for weight in (SPACE.a, SERIES[0], SHARE, DATA.read_text(), IMPORTED.weight):
            scores *= float(weight)
        return scores * Helper().weight
"""
OWN = {
    "policy": "Edited(1)",
    "files": 12,
    "horizon": 100,
    "drift": "Tilt()",
    "baseline": "Reference()",
}


@pytest.fixture
def define(tmp_path):
    numbers = itertools.count()

    def define(source):
        (path := tmp_path / f"own{next(numbers)}.py").write_text(source)
        user_code.import_source(str(path), source)

    imported = dict(user_code.SOURCES)
    yield define
    user_code.SOURCES.clear()
    user_code.SOURCES.update(imported)


def program(settings):
    sweep = described(None, settings)
    chunk = Chunk(sweep.config.point_names()[:1], [0], [sweep.config.policies[0].policy], {})
    return Runner(sweep, Local()).digests([chunk])[0]


@pytest.fixture
def program_of(define):
    return lambda source, **changes: define(source) or program(OWN | changes)


def slow_unless(quick, cases):
    return [pytest.param(case, marks=[] if case in quick else [pytest.mark.slow]) for case in cases]


@pytest.mark.parametrize(
    "edits", slow_unless(["14 27"], ["14 27", "11 12 13 15 16 17 18 19 20", "21 22 24 25 26 tanh"])
)
def test_an_edit_anywhere_changes_the_program(program_of, edits):
    before = program_of(SOURCE)
    for old in edits.split():
        assert (
            program_of(("sin" if old == "tanh" else "99").join(SOURCE.rsplit(old, 1))) != before
        ), old


def test_names_comments_and_the_rest_of_the_sweep_do_not(program_of):
    before = program_of(SOURCE)
    renamed = "# A note.\n" + SOURCE.replace("23", "99").replace("helper", "aid")
    assert (
        program_of(
            renamed, policy=["Edited(1)", "CUCB()"], files=[12, 8], skew=[0.56, 1], experiments=3
        )
        == before
    )


def signed(sign):
    """Each call defines the class again, as a notebook's cell does."""

    class Signed(jc.CountingPolicy):
        schedule: jc.Schedule = jc.Every(10)

        def score(self, facts, state, key, period, cached):
            return sign * facts.sizes

    return Signed()


class Calling(jc.CountingPolicy):
    schedule: jc.Schedule = jc.Every(10)

    def score(self, facts, state, key, period, cached):
        return jax.pure_callback(np.negative, facts.sizes, facts.sizes, vmap_method="expand_dims")


TINY = {"files": 12, "capacity": 140, "horizon": 100, "experiments": 4, "baseline": "Greedy()"}


@pytest.mark.slow
def test_a_class_that_is_defined_again_is_refused_kept_or_redone(tmp_path):
    up, down = signed(1), signed(-1)

    def cost(policy, **options):
        return jc.sweep(policy=policy, **TINY, out=tmp_path, progress=False, **options).cost.values

    old = cost(up)
    (chunk,) = tmp_path.glob("chunks/*")
    stored = chunk.read_bytes()
    with pytest.raises(jc.InputError, match=r"behind Signed.*have changed.*--if-changed redo"):
        cost(down)
    told = dry_run(described(None, TINY | {"policy": down}), tmp_path)
    assert "0 are stored" in told and "4 more runs there may be of other code" in told
    new = cost(down, if_changed="redo")
    assert (new != old).all()
    assert (tmp_path / "set-aside" / "1" / "chunks" / chunk.name).read_bytes() == stored
    np.testing.assert_array_equal(cost(up, if_changed="keep"), new)
    np.testing.assert_array_equal(cost(up), new)


@pytest.mark.slow
def test_without_out_an_edit_gets_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = [text for name, value in TINY.items() for text in (f"--{name}", str(value))]
    for sign, folders in [(1, 1), (-1, 2), (-1, 2), (1, 2)]:
        signed(sign)
        main(["sweep", "--policy", "Signed()", *flags])
        assert len(list(tmp_path.glob("results/*"))) == folders


def test_a_stored_sweep_leaves_the_caches_of_jax_alone(tmp_path):
    traces = []

    class Watched(jc.Myopic):
        def score(self, *arguments):
            traces.append("policy")
            return super().score(*arguments)

    own_function = jax.jit(lambda: traces.append("function"))
    own_function()
    jc.sweep(policy=Watched(), **TINY, out=tmp_path, progress=False)
    assert set(traces) == {"policy", "function"}
    traces.clear()
    jc.sweep(policy=Watched(), **TINY, out=tmp_path, progress=False)
    own_function()
    assert traces == []


def test_a_callback_stops_every_resumption_that_is_not_told_what_to_do(tmp_path, runs):
    def sweep(**options):
        return jc.sweep(policy=Calling(), **TINY, out=tmp_path, progress=False, **options)

    first = sweep()
    for _ in range(2):
        with pytest.raises(jc.InputError, match=r"calls back into Python.*--if-changed keep"):
            sweep()
        assert sweep(if_changed="keep").equals(first)
    assert sum(runs) == 4


class Net(jc.CountingPolicy):
    net: eqx.Module
    schedule: jc.Schedule = jc.Every(10)

    def score(self, facts, state, key, period, cached):
        return jax.vmap(self.net)(facts.sizes[:, None])[:, 0]


VALUES = """[
    *(eqx.nn.MLP(1, 1, 4, 1, key=jax.random.key(seed)) for seed in (0, 1)),
    eqx.nn.MLP(1, 1, 4, 1, jax.numpy.tanh, key=jax.random.key(0)),
    *({"w": jax.numpy.zeros(2000).at[1000].set(value)} for value in (0, 1)),
    *((lambda amount: lambda x: x + amount)(amount) for amount in (1, 2)),
    *(jax.random.key(seed) for seed in (0, 1)),
    *(type("Plain", (), {"__init__": lambda self, a: setattr(self, "a", a)})(a) for a in (1, 2)),
    jax.nn.relu, jax.nn.gelu, jax.numpy.sin, jax.numpy.cos, {"a", "b", "c", "d"},
]"""


def test_weights_and_functions_have_short_names_that_hold_in_another_process():
    names = list(map(to_spec, eval(VALUES)))
    assert len(set(names)) == len(names)
    assert max(map(len, names)) < 32
    code = "import equinox as eqx, jax; from jaxcache.spec.parameters import to_spec"
    code += f"; print(*map(to_spec, {VALUES}))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == " ".join(
        names
    )
    assert list(map(to_spec, [[1, 2.0], {"a": None}, np.ones((1, 2)), "x"])) == [
        "[1, 2.0]",
        "{'a': None}",
        "((1, 1),)",
        "'x'",
    ]


def test_policies_that_differ_only_in_weights_stay_apart():
    layer = eqx.nn.Linear(1, 1, key=jax.random.key(0))
    policies = [
        Net(eqx.tree_at(lambda layer: layer.weight, layer, jnp.full((1, 1), sign)))
        for sign in (1.0, -1.0)
    ]
    large, little = (
        jc.sweep(policy=policies, **TINY, progress=False).cost.isel(checkpoint=-1).values
    )
    assert (large != little).all()
    lambdas = {"up": Net(lambda x: x), "down": Net(lambda x: -x)}
    assert [
        entry.label for entry in described(None, TINY | {"policy": lambdas}).config.policies
    ] == ["up", "down"]


def test_data_is_compared_without_its_last_bit_but_to_one_byte():
    def digests(sizes, popularity):
        own = described(None, {"sizes": sizes, "popularity": popularity, "policy": "Myopic()"})
        ready_made = {"scenario": small(sizes, popularity, "30%"), "policy": "Myopic()"}
        return [own.config.sources, program(ready_made)]

    sizes, popularity = np.exp(np.arange(1.0, 13)), np.arange(2.0, 14) ** -0.8
    here = digests(sizes, popularity)
    assert here == digests(np.nextafter(sizes, 0), np.nextafter(popularity, 1))
    assert all(map(operator.ne, here, digests(sizes * 1.00001, popularity + 1e-5)))
    assert all(
        map(
            operator.ne,
            digests(np.full(12, 3e9), popularity),
            digests(np.full(12, 3e9 + 1), popularity),
        )
    )


def test_a_saved_policy_keeps_its_values_when_a_default_is_edited(define, tmp_path):
    define(SOURCE)
    jc.Controller(CLASSES["Edited"](), {"a": 1, "b": 1}, 1).save(tmp_path / "saved.json")
    define(SOURCE.replace("23", "99").replace("24", "99"))
    assert "Edited(23, solver=Choosy(), bonus=24)" in repr(
        jc.Controller.restore(tmp_path / "saved.json")
    )


class Terse(jc.EpsilonGreedy):
    def __repr__(self):
        return "Terse()"


def test_settings_that_print_alike_are_not_merged(tmp_path):
    with pytest.raises(jc.InputError, match="Two different policies have the spec Terse"):
        jc.sweep(policy=[Terse(0.1), Terse(0.2)])
    jc.Controller(Terse(0.2), {"a": 1}, 1).save(tmp_path / "saved.json")
    assert jc.Controller.restore(tmp_path / "saved.json")._driver.policy.epsilon == 0.2
    assert (
        len(
            described(None, {"policy": [Terse(0.1), Terse(jnp.float32(0.1))], "files": 12}).policies
        )
        == 1
    )


class Oracle(jc.Informed):
    pass


def test_a_users_oracle_is_no_learner():
    results = jc.sweep(
        scenario=small(), policy=[Oracle(), jc.Myopic()], horizon=100, experiments=4, progress=False
    )
    oracle, _ = jc.summarize(results).itertuples()
    assert (oracle.learner, oracle.against) == (False, "Myopic(Every(10))")
    assert oracle.difference > 0
