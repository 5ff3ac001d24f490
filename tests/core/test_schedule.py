"""An examination in one loop is the examination in four."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg._base import sizes
from tests.common import assert_close, rosenbrock

KINDS = [
    lambda x: 1 + rosenbrock(x),  # Newton's step decides
    lambda x: jnp.sum(x**4 - 3 * x**2),  # from a maximum
    lambda x: (x[0] - 1) ** 2 + (jnp.exp(-x[1]) - 0.5) ** 2,  # from a plateau
    lambda x: jnp.sum(x**4),  # a bowl about zero
    lambda x: jnp.sum(abs(x - 0.3) + x**2),  # a kink
]
STARTS = np.array([[-1.2, 1], [0, 0], [3, 800], [1, 2], [1, -2]])


@pytest.mark.long
def test_both_schedules_come_to_the_same_end(monkeypatch):
    def solve(kind, start):
        fun = lambda x: (jax.lax.switch(kind, KINDS, x), x.sum())
        return jaxcg.minimize(fun, start, has_aux=True)

    ends = []
    for longest in (0, 10**6):
        monkeypatch.setattr(sizes, "LONGEST_COPIED", longest)
        ends.append(jax.lax.map(lambda given: solve(*given), (np.arange(5), STARTS)))
    one, four = ends
    assert one.success.tolist() == four.success.tolist() == [True] * 4 + [False]
    assert_close(abs(one.x[:3]), np.array([[1, 1], [1.5**0.5] * 2, [1, np.log(2)]]), 1e-5)
    assert_close((one.x, one.aux), (four.x, one.x.sum(1)), 1e-5)
    np.testing.assert_allclose(one.gradient_evaluations[:4], four.gradient_evaluations[:4], atol=2)


@pytest.mark.newest
def test_a_long_objective_is_compiled_no_more_often_than_the_run_needs():
    def fun(x):
        for _ in range(80):
            x = jnp.tanh(x) + 0.1
        return jnp.sum(jax.scipy.special.erf(x))

    copies = lambda f: jax.jit(f).lower(np.ones(2)).compile().as_text().count(" erf(")
    with_gtol = copies(lambda x: jaxcg.minimize(fun, x, gtol=1e-6))
    assert 0 < with_gtol < copies(lambda x: jaxcg.minimize(fun, x)) <= 1.5 * with_gtol
