"""Objectives and helpers that several test modules share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcg
from jaxcg import beta

START = np.array([-1.2, 1.0])
RULES = [
    beta.FletcherReeves(), beta.PolakRibiere(), beta.HestenesStiefel(), beta.DaiYuan(),
    beta.ConjugateDescent(), beta.LiuStorey(), beta.ThreeParameter(0.5, 0.3, 0.2),
    beta.DaiYuanFamily(0.5), beta.Nazareth(0.3, 0.6), beta.Minimal(), beta.Sellami(0.5),
    beta.SellamiFamily(0.3, 0.4), beta.PolakRibierePlus(), beta.HuStorey(), beta.GilbertNocedal(),
    beta.DaiYuanHybrid(0.1), beta.HagerZhang(), beta.GrowthBounded(beta.DaiYuan()),
    beta.ThreeParameter(beta.FadingLambda(1.0), 1.0, 0.0), beta.Adaptive(),
]  # fmt: skip


def rule_number(index):
    """One of `RULES` by a traced index, so that one compilation serves them all."""
    return lambda p: lax.switch(index, RULES, p)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def quadratic(x, matrix, b):
    return x @ matrix @ x / 2 - b @ x


def wavy(x, matrix, b):
    """Smooth, coercive and not convex."""
    return quadratic(x, matrix, b) + jnp.sum(x**4 / 4 + 2 * jnp.cos(2 * x))


def random_system(seed, n=8, condition=30.0):
    rng = np.random.default_rng(seed)
    q, _ = np.linalg.qr(rng.normal(size=(n, n)))
    return q @ np.diag(np.geomspace(1, condition, n)) @ q.T, rng.normal(size=n)


def regression(seed=0, rows=60, n=5):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, n))
    return features, features @ rng.normal(size=n) + 0.1 * rng.normal(size=rows)


def ridge(w, penalty, features, targets):
    return jnp.mean((features @ w - targets) ** 2) / 2 + penalty * jnp.sum(w**2) / 2


def ridge_solution(penalty, features, targets):
    rows, n = features.shape
    return jnp.linalg.solve(
        features.T @ features / rows + penalty * jnp.eye(n), features.T @ targets / rows
    )


def states_of(method, fun, x0, steps, args=()):
    """The states of a run, for as long as it is running."""
    states = [method.init(fun, x0, args)]
    while len(states) <= steps and states[-1].status == jaxcg.Status.RUNNING:
        states.append(method.step(fun, states[-1], args))
    return states


def assert_close(actual, expected, tolerance=1e-7):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance, equal_nan=False)


class Counter:
    """Counts how often an objective is traced, called, and differentiated, at run time."""

    def __init__(self, fun):
        self.traces = self.values = self.gradients = 0

        @jax.custom_jvp
        def counted(x):
            jax.debug.callback(lambda _: self._add("values"), x)
            return fun(x)

        @counted.defjvp
        def _(primals, tangents):
            jax.debug.callback(lambda _: self._add("gradients"), primals[0])
            return jax.jvp(fun, primals, tangents)

        self._counted = counted

    def _add(self, name):
        setattr(self, name, getattr(self, name) + 1)

    def __call__(self, x):
        self.traces += 1
        return self._counted(x)


class Compilations:
    """Counts XLA compilations within a `with` block."""

    def __enter__(self):
        self.count = 0
        jax.monitoring.register_event_duration_secs_listener(self._listen)
        return self

    def _listen(self, event, *_, **__):
        self.count += event.endswith("backend_compile_duration")

    def __exit__(self, *_):
        jax.monitoring.unregister_event_duration_listener(self._listen)


def quick_then_slow(cases, quick):
    """Parameters for a test, of which all but the first `quick` run only with `-m slow`."""
    values = [case if isinstance(case, tuple) else (case,) for case in cases]
    return [
        pytest.param(*one, marks=() if i < quick else pytest.mark.slow)
        for i, one in enumerate(values)
    ]
