"""Saved states resume bit for bit, and all that is in `fixtures/` must open for ever."""

import pathlib
import pickle

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import serialization

import jaxcg
from tests import stored
from tests.common import assert_close
from tests.stored import RUNS, SAVED_AFTER, advance

pytestmark = pytest.mark.usefixtures("lenient")
FIXTURES = pathlib.Path(stored.__file__).parent / "fixtures"


def restore(path, like):
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(path, like)


def unpickle(path):
    return pickle.loads(path.with_suffix(".pickle").read_bytes())


@pytest.mark.long
@pytest.mark.parametrize("name", RUNS)
def test_a_saved_run_resumes(name, tmp_path):
    first, step = RUNS[name]()
    middle = advance(first, step, SAVED_AFTER)
    stored.save(tmp_path / name, middle)
    assert_close(advance(restore(tmp_path / name, first), step, 9), advance(middle, step, 9), 0)

    for path in stored_as(name):
        by_orbax = restore(path, first)
        by_flax = serialization.from_bytes(first, path.with_suffix(".msgpack").read_bytes())
        assert_close(by_flax, by_orbax, 1e-9)
        assert_close(unpickle(path), by_orbax, 1e-9)
        for state in (by_orbax, by_flax, unpickle(path)):
            last = advance(state, step, 300)
            params = last.x if isinstance(last, jaxcg.State) else last["params"]
            assert_close(params, {"w": np.ones(3), "b": 2.0}, 1e-6)


def stored_as(name):
    paths = [path.with_suffix("") for path in FIXTURES.glob(f"*/{name}.pickle")]
    assert paths
    return paths


@pytest.mark.newest
@pytest.mark.parametrize("name", stored.RESULTS)
def test_a_stored_result_opens(name):
    today = stored.RESULTS[name]()
    numbers = lambda result: jax.tree.map(lambda leaf: np.asarray(leaf, float), result)
    for path in stored_as(name):
        pickled, restored = unpickle(path), restore(path, today)
        assert_close(numbers(pickled), numbers(restored))
        if name == "result":  # of plain CG, whose iterates never change
            assert_close(numbers(pickled), numbers(today))
        for old in (pickled, restored):
            shapes = [list(map(np.shape, jax.tree.leaves(one))) for one in (old, today)]
            assert shapes[0] == shapes[1]
            assert_close(old.history.value[0], today.history.value[0])
            assert_close(old.history.value[old.iterations], old.value)
            assert "MAX_ITERATIONS" in repr(old)


@pytest.mark.newest
@pytest.mark.parametrize("name", stored.SETTINGS)
def test_pickled_settings_open(name):
    for path in stored_as(name):
        assert unpickle(path) == stored.SETTINGS[name]()


def test_the_pickled_default_method_still_solves():
    method = unpickle(FIXTURES / "v2" / "default_settings")[0]
    result = jaxcg.minimize(stored.loss, stored.start(), method=method)
    assert "Dense()" in repr(result)
    assert_close(result.x, {"w": np.ones(3), "b": 2.0}, 1e-6)
