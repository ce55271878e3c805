"""The greedy solvers against a plain walk, from any threshold and with sums past 32 bits."""

import functools

import jax
import numpy as np
import pytest

from jaxcache.backend import rng
from jaxcache.backend.sums import saturating_sum
from jaxcache.solvers import search, sorting

PROBLEMS, FILES = 300, 70


def problems(largest):
    random = np.random.default_rng(largest)
    levels = np.float32([-np.inf, -1, -0.0, 0, 0.3, 0.30000004, 2, np.inf])
    tied = random.random((PROBLEMS, FILES)) < random.random((PROBLEMS, 1))
    scores = np.where(tied, random.choice(levels, tied.shape), random.normal(size=tied.shape))
    sizes = (largest ** random.random(tied.shape)).astype(np.int32)
    capacities = random.integers(0, min(20 * largest, 2**31 - 1), PROBLEMS, np.int32)
    thresholds = random.choice(np.uint32([0, 1, 2**31, 3 << 30, 0xBE99999A, 2**32 - 1]), PROBLEMS)
    keys = jax.random.split(jax.random.key(0), PROBLEMS)
    return scores.astype(np.float32), sizes, capacities, keys, thresholds


def walked(scores, sizes, capacity, priorities, skip):
    chosen, room = np.zeros(FILES, bool), int(capacity)
    for file in np.lexsort((priorities, scores))[::-1]:
        if scores[file] == -np.inf or sizes[file] > capacity:
            continue
        if sizes[file] > room and not skip:
            break
        chosen[file] = sizes[file] <= room
        room -= int(sizes[file]) * int(chosen[file])
    return chosen


@pytest.mark.parametrize("skip", [False, True])
@pytest.mark.parametrize("largest", [9, 2**31 - 2])
@pytest.mark.parametrize(
    ("module", "limits"),
    [
        (search, {}),
        (sorting, {}),
        (sorting, {"_MOST_PAIRS": 0, "MOST_WALKED": 0}),
        (sorting, {"_MOST_PAIRS": 0, "_MOST_SORTED": 0}),
    ],
    ids=["search", "pairs and walk", "sort and rounds", "digits"],
)
def test_the_set_is_that_of_a_plain_walk(module, limits, largest, skip, monkeypatch):
    for name, value in limits.items():
        monkeypatch.setattr(sorting, name, value)
    scores, sizes, capacities, keys, _ = given = problems(largest)
    pack = functools.partial(module.pack, skip_misfits=skip, may_overflow=largest > 9)
    found = jax.jit(jax.vmap(pack))(*given)
    priorities = np.asarray(jax.vmap(lambda key: rng.priorities(key, FILES))(keys))
    problem_list = zip(scores, sizes, capacities, priorities, strict=True)
    np.testing.assert_array_equal(found.chosen, [walked(*each, skip) for each in problem_list])
    assert not found.nan.any()


@pytest.mark.parametrize("length", [1, 3, 5000])
def test_a_saturating_sum_is_exact_until_it_saturates(length):
    random = np.random.default_rng(length)
    most = np.minimum(2 ** random.uniform(28, 40, (200, 1)) / length, 2**31 - 1)
    terms = (most * random.random((200, length))).astype(np.int32)
    expected = np.minimum(terms.sum(1, dtype=np.int64), 2**31 - 1)
    np.testing.assert_array_equal(jax.jit(saturating_sum)(terms), expected)
