from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from jaxcg._adapters import chunks
from tests.common import Compilations, assert_close, regression, ridge, ridge_solution, rosenbrock

DATA = regression()
PENALTIES = np.geomspace(0.01, 10, 37)
EXPECTED = np.stack([ridge_solution(c, *DATA) for c in PENALTIES])


def fits(penalties, **options):
    return jaxcg.minimize_batch(
        ridge, np.zeros(5), (penalties, *DATA), in_axes=(None, 0, None, None), **options
    )


@pytest.mark.long
@pytest.mark.parametrize(("wrap", "chunk"), [(lambda f: f, None), (jax.jit, 2), (jax.jit, 100)])
def test_results_are_those_of_vmap(wrap, chunk):
    penalties, options = (
        np.append(PENALTIES, np.nan),
        {"gtol": 1e-5, "history": True, "max_iterations": 9},
    )
    result = wrap(lambda c: fits(c, chunk_size=chunk, **options))(penalties)
    expected = jax.vmap(lambda c: jaxcg.minimize(ridge, np.zeros(5), (c, *DATA), **options))(
        penalties
    )
    assert_close(*jax.tree.map(lambda leaf: np.asarray(leaf, float)[:-1], (result, expected)), 1e-5)
    assert result.status[-1] == Status.NON_FINITE


@pytest.mark.long
def test_gradients_reach_batched_and_shared_arguments():
    def total(solve):
        return jax.grad(lambda c, targets: jnp.sum(solve(c, targets) ** 2), (0, 1))(
            PENALTIES, DATA[1]
        )

    ours = lambda c, t: (
        jaxcg.minimize_batch(
            ridge, np.zeros(5), (c, DATA[0], t), in_axes=(None, 0, None, None), chunk_size=8
        ).x
    )
    assert_close(
        total(ours), total(jax.vmap(lambda c, t: ridge_solution(c, DATA[0], t), (0, None))), 1e-6
    )


@pytest.mark.long
def test_axes_trees_and_carried_leaves():
    x0 = {"x": np.random.default_rng(0).normal(size=(2, 5)), "tag": np.arange(5), "name": "a"}
    fun = lambda p, kind: rosenbrock(p["x"] - p["tag"].astype(float))
    result = jaxcg.minimize_batch(fun, x0, ("text",), in_axes=({"x": 1, "tag": 0, "name": None}, 0))
    assert_close(result.x["x"], np.ones((5, 2)) + np.arange(5)[:, None], 1e-6)
    assert (result.x["name"], result.x["tag"].tolist()) == ("a", [0, 1, 2, 3, 4])


@pytest.mark.long
@pytest.mark.cpu
def test_it_uses_every_device_and_compiles_once():
    assert len(fits(PENALTIES[:36]).x.devices()) == 4
    with Compilations() as compilations:
        assert_close(np.asarray(fits(PENALTIES[1:]).x), EXPECTED[1:])
    assert compilations.count == 0
    assert fits(PENALTIES[:0]).x.shape == (0, 5)


@pytest.mark.long
@pytest.mark.parametrize("chunk", [None, 3])
@pytest.mark.cpu
def test_threads_share_out_a_batch_on_one_device(chunk, monkeypatch, capsys):
    monkeypatch.setattr(chunks, "_cores", lambda: 3)
    on_cores = mock.Mock(wraps=chunks.on_cores)
    monkeypatch.setattr(chunks, "on_cores", on_cores)
    penalties = jax.device_put(np.tile(PENALTIES, 7), jax.devices()[1])
    result = fits(penalties, chunk_size=chunk, progress=True)
    jax.effects_barrier()
    assert on_cores.call_count == 1
    assert_close(np.asarray(result.x), np.tile(EXPECTED, (7, 1)))
    assert result.x.devices() == penalties.devices()
    assert "259/259" in capsys.readouterr().err


@pytest.mark.long
def test_progress_counts_finished_problems(capsys):
    fits(PENALTIES, progress=True, chunk_size=4)
    jax.effects_barrier()
    assert "37/37" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"in_axes": 0}, "one size"),
        ({"in_axes": (None, 0)}, "an entry for each"),
        ({"in_axes": None}, "one size"),
        ({"in_axes": (None, 1, None, None)}, "axis 1"),
        ({"chunk_size": 0}, "chunk_size"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        jaxcg.minimize_batch(ridge, np.zeros(5), (PENALTIES, *DATA), **options)
