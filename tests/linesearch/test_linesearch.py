import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcg
from jaxcg import Method, Status, beta, restart
from jaxcg import linesearch as ls
from tests.common import RULES, START, assert_close, rosenbrock, rule_number, states_of

EXACT = {"approximate": False}


def wolfe(low, high, c1=1e-4):
    return lambda s: s["change"] <= c1 * s["step"] * s["slope"] and low <= s["tilt"] <= high


def by_length(s):
    return s["change"] <= -1e-4 * s["step"] ** 2 * s["dd"]


CONDITIONS = {
    "strong": (ls.StrongWolfe(0.01, 0.05, **EXACT), wolfe(-0.05, 0.05, 0.01)),
    "weak": (ls.WeakWolfe(0.3, 0.4, **EXACT), wolfe(-0.4, np.inf, 0.3)),
    "one-sided": (ls.GeneralizedWolfe(1e-4, 0.1, 0.0, **EXACT), wolfe(-0.1, 0.0)),
    "trials": (ls.StrongWolfe(c2=0.01, trials=4, **EXACT), wolfe(-0.01, 0.01)),
    "two-stage": (
        ls.TwoStage(0.98, c2=0.9, **EXACT),
        lambda s: wolfe(-0.9, 0.9)(s) and s["descent"] >= 0.98,
    ),
    "armijo": (ls.Armijo(0.2), wolfe(-np.inf, np.inf, 0.2)),
    "simplified": (ls.SimplifiedArmijo(), by_length),
    "grippo-lucidi": (
        ls.GrippoLucidi(1e-4, 0.5, 2.0),
        lambda s: by_length(s) and 0.5 <= s["descent"] <= 2,
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", CONDITIONS)
def test_every_step_meets_its_conditions(name):
    search, holds = CONDITIONS[name]
    method = Method(beta.PolakRibiere(), search, restart.Never())
    for seed in range(4):
        states = states_of(method, rosenbrock, np.random.default_rng(seed).normal(size=6), 25)
        assert len(states) == 26
        for old, new in zip(states, states[1:], strict=False):
            d, g, g0 = map(np.asarray, (old.direction, new.grad, old.grad))
            step = (new.x - old.x) @ d / (d @ d)
            following = -g + g @ (g - g0) / (g0 @ g0) * d
            assert_close(new.x, old.x + step * d, 1e-12)
            assert holds({
                "change": new.value - old.value, "step": step, "slope": g0 @ d, "dd": d @ d,
                "tilt": g @ d / -(g0 @ d), "descent": -g @ following / (g @ g),
            })  # fmt: skip


@pytest.mark.long
@pytest.mark.parametrize("name", CONDITIONS)
def test_every_rule_combines_with_the_search_under_vmap(name):
    def solve(index):
        rule = restart.AnyOf(restart.Asymmetric(), restart.Every(20))
        fun = lambda x: jnp.sum(jnp.cosh(jnp.arange(1.0, 4.0) * (x - 1)))
        return jaxcg.minimize(
            fun,
            jnp.zeros(3),
            method=Method(rule_number(index), CONDITIONS[name][0], rule),
            gtol=1e-5,
        )

    result = jax.jit(jax.vmap(solve))(jnp.arange(len(RULES)))
    assert result.success.all()
    assert_close(result.x, np.ones((len(RULES), 3)), 1e-5)


def _wiggly(a, b=0.01, waves=39):
    base = jnp.where(
        a <= 1 - b, 1 - a, jnp.where(a >= 1 + b, a - 1, (a - 1) ** 2 / (2 * b) + b / 2)
    )
    return base + 2 * (1 - b) / (waves * jnp.pi) * jnp.sin(waves * jnp.pi * a / 2)


def _yanai(b1, b2):
    gamma = lambda b: np.sqrt(1 + b**2) - b
    return lambda a: gamma(b1) * jnp.sqrt((1 - a) ** 2 + b2**2) + gamma(b2) * jnp.sqrt(a**2 + b1**2)


MORE_THUENTE = [  # the function, c1 and c2
    (lambda a: -a / (a**2 + 2), 1e-3, 0.1),
    (lambda a: (a + 0.004) ** 5 - 2 * (a + 0.004) ** 4, 0.1, 0.1),
    (_wiggly, 0.1, 0.1),
    (_yanai(1e-3, 1e-3), 1e-3, 1e-3),
    (_yanai(1e-2, 1e-3), 1e-3, 1e-3),
    (_yanai(1e-3, 1e-2), 1e-3, 1e-3),
]


def _line_function(a, index):
    return lax.switch(index, [entry[0] for entry in MORE_THUENTE], a)


@pytest.mark.parametrize("first", [1e-3, 1e-1, 10.0, 1e3])
@pytest.mark.parametrize("index", range(6))
def test_the_functions_of_more_and_thuente(index, first):
    fun, c1, c2 = MORE_THUENTE[index]
    value, slope = jax.value_and_grad(fun)(0.0)
    method = Method(line_search=ls.StrongWolfe(c1, c2, initial_step=first / -float(slope)))
    result = jaxcg.minimize(
        _line_function, 0.0, (jnp.array(index),), method=method, gtol=0.0, max_iterations=1
    )
    assert fun(result.x) <= value + c1 * result.x * slope
    assert abs(jax.grad(fun)(result.x)) <= c2 * -slope
    assert result.gradient_evaluations <= 25


@pytest.mark.parametrize("height", [1e30, 1e200])
def test_a_huge_wall_does_not_end_the_search_at_steps_too_short_to_move_x(height):
    fun = lambda x: jnp.where(x < 5, (x - 2) ** 2, height * (2 - x / 100))
    method = Method(line_search=ls.StrongWolfe(initial_step=10.0))
    assert_close(jaxcg.minimize(fun, 1.0, method=method).x, 2.0)


def test_trials_are_counted_and_shorten_the_search():
    def calls(trials):
        search = ls.StrongWolfe(c2=0.01, trials=trials, initial_step=1.0)
        result = jaxcg.minimize(rosenbrock, START, method=Method(line_search=search), gtol=1e-8)
        assert result.success
        assert (result.gradient_evaluations - 1) % trials == 0
        return float(result.gradient_evaluations) / trials / float(result.iterations)

    assert calls(8) < calls(1)


def test_initial_step_and_max_step():
    fun = lambda x: (x - 10) ** 2 / 2
    step = lambda search: (
        jaxcg.minimize(fun, 0.0, method=Method(line_search=search), max_iterations=1).x
    )
    assert_close(step(ls.StrongWolfe(initial_step=0.95)), 9.5)
    assert_close(step(ls.StrongWolfe(max_step=0.25)), 2.5)


@pytest.mark.long
@pytest.mark.parametrize("kind", [ls.Armijo, ls.SimplifiedArmijo])
def test_a_generalized_search_steps_backwards_along_an_uphill_direction(kind):
    def run(generalized):
        method = Method(lambda p: 2 * p.gg / p.gd, kind(generalized=generalized), restart.Every(2))
        return jaxcg.minimize(
            rosenbrock, START, method=method, history=True, max_iterations=10
        ).history

    kept, replaced = run(True), run(False)
    assert_close(kept.descent_ratio[1], -1.0)
    assert kept.step[2] < 0
    assert (np.diff(kept.value) < 0).all()
    assert replaced.restart_reason[1] == restart.Reason.UPHILL
    assert (replaced.step[1:] > 0).all()


def test_a_users_own_class_is_a_line_search():
    class Secant:
        def start(self, line):
            return ls.Search(line.guess, notes=jnp.array(False))

        def update(self, line, search, trial):
            step = trial.step * line.slope / (line.slope - trial.slope)
            return ls.Search(step, accepted=search.notes, notes=jnp.array(True))

    fun = lambda x: jnp.sum(jnp.arange(1.0, 5.0) * (x - 1) ** 2)
    result = jaxcg.minimize(fun, jnp.zeros(4), method=Method(line_search=Secant()), gtol=1e-8)
    assert (result.status, result.iterations, result.gradient_evaluations) == (
        Status.CONVERGED,
        4,
        9,
    )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ls.StrongWolfe(0.5, 0.1), "c1 <= c2"),
        (lambda: ls.WeakWolfe(trials=0), "trials"),
        (lambda: ls.GeneralizedWolfe(c3=-1), "c3"),
        (lambda: ls.TwoStage(1.5), "c < 1"),
        (lambda: ls.Armijo(shrink=1), "shrink"),
        (lambda: ls.GrippoLucidi(delta2=0.5), "1 < delta2"),
    ],
)
def test_bad_numbers_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()
