"""Results by name, as a user reads them."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

START = {"mass": 90.0, "yields": np.ones(2), "shape": {"width": 2.0, "tail": 0.5}}
BOUNDS = {"lower": {"yields": 0, "shape": {"tail": 0.5}}, "upper": {"shape": {"tail": 0.5}}}


def loss(p):
    rest = jnp.array([p["mass"] - 91.1876, p["shape"]["width"] - 2.5e-7, p["shape"]["tail"] - 3])
    return jnp.sum((rest * np.array([1, 1e7, 1])) ** 2) + jnp.sum(
        (p["yields"] - np.array([1234.5, -1])) ** 2
    )


@pytest.fixture(scope="module")
def result():
    return jax.jit(lambda start: jaxcg.minimize(loss, start, **BOUNDS))(START)


def words(text):
    return [" ".join(line.split()) for line in text.splitlines()]


def test_a_printed_result_names_its_variables_and_projects_its_gradient(result):
    lines = words(repr(result))
    assert lines[2:7] == [
        "x mass 91.1876",
        "shape.tail 0.5 fixed",
        "shape.width 2.5e-07",
        "yields[0] 1234.5",
        "yields[1] 0 on its lower bound",
    ]
    label, norm, note = lines[8].split()
    assert (label, note) == ("max|grad|", "projected")
    assert float(norm[:-1]) < 1e-9


def test_a_summary_rounds_each_value_to_its_error(result):
    errors = {
        "mass": 0.00996,
        "yields": np.array([351.0, np.inf]),
        "shape": {"width": 1.23e-8, "tail": 0.0},
    }
    assert words(result.summary(errors))[2:] == [
        "name value error",
        "mass 91.188 ± 0.010",
        "shape.tail 0.5 ± 0 fixed",
        "shape.width 2.50e-07 ± 1.2e-08",
        "yields[0] 1230 ± 350",
        "yields[1] 0 ± inf on its lower bound",
    ]
    ends = (jax.tree.map(lambda x, shift=shift: x + shift, result.x) for shift in (-0.021, 0.3))
    assert "mass 91.188 +0.300 -0.021" in words(result.summary(tuple(ends)))
    assert "mass 91.1876" in words(result.summary())
    with pytest.raises(ValueError, match="a pytree like x"):
        result.summary({"mass": 1.0})


def test_a_batch_is_summarised_by_problem():
    fun = lambda x, target: jnp.sum((x - target) ** 2)
    results = jaxcg.minimize_batch(fun, np.zeros(2), (np.eye(2),), in_axes=(None, 0), upper=0.5)
    assert "2 on a bound" in repr(results)
    assert "x[1] 0.5 on its upper bound" in words(results[1].summary())
    with pytest.raises(TypeError, match="one problem"):
        results.summary()


def test_a_dict_of_bounds_follows_the_keys_and_refuses_an_unknown_one():
    start = collections.OrderedDict(b=1.0, a=1.0)
    fun = lambda p: p["a"] ** 2 + p["b"] ** 2
    x = jaxcg.minimize(fun, start, lower={"a": 0.5}).x
    np.testing.assert_allclose([x["a"], x["b"]], [0.5, 0], atol=1e-9)
    with pytest.raises(ValueError, match=r"no parameter 'c' among \['b', 'a'\]"):
        jaxcg.minimize(fun, start, upper={"c": 0.5})
