"""`vmap` works through a batch in lanes, and packing keeps a program short. Neither may show."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests.common import assert_close, rosenbrock


def cheap(x, target):
    return jnp.sum(jnp.cosh(x - target))


def not_one_kernel(x, target):
    return cheap(jnp.flip(jnp.cumsum(jnp.flip(x))), jnp.flip(jnp.cumsum(jnp.flip(target))))


@pytest.mark.long
@pytest.mark.parametrize("fun", [cheap, not_one_kernel])
def test_nested_vmap_and_grad_over_chunks_of_unequal_size(fun):
    targets = np.random.default_rng(0).normal(size=(2, 131, 3))
    solve = lambda target: jaxcg.minimize(fun, jnp.zeros(3), (target,), gtol=1e-10).x
    total = lambda targets: jnp.sum(jax.vmap(jax.vmap(solve))(targets) ** 2)
    assert_close(jax.jit(jax.value_and_grad(total))(targets), (np.sum(targets**2), 2 * targets))


def test_a_collective_over_the_batch_still_works():
    def solve(target):
        fun = lambda x: cheap(x, jax.lax.pmean(target, "problems"))
        return jaxcg.minimize(fun, 0.0, gtol=1e-9).x

    assert_close(jax.vmap(solve, axis_name="problems")(jnp.arange(3.0)), np.ones(3))


def test_the_solver_does_not_grow_with_the_leaves():
    def length(count):
        fun = lambda x: cheap(jnp.stack(x), 1.0)
        program = jax.jit(lambda x: jaxcg.minimize(fun, x).x).lower([np.zeros(2)] * count)
        return program.as_text().count("\n")

    assert length(60) - length(10) < 50 * 18  # to gather, stack and pack each leaf


@pytest.mark.long
@pytest.mark.parametrize("shape", [(), (1,), (7,), (3, 5), (2, 0)])
def test_many_leaves_of_one_shape_have_the_right_solution_and_derivative(shape):
    targets = list(np.random.default_rng(0).normal(size=(9, *shape))) + [np.arange(4.0)]

    def solve(targets):
        fun = lambda x: sum(map(cheap, x, targets))
        return jaxcg.minimize(fun, [jnp.zeros_like(t) for t in targets], gtol=1e-10).x

    x, pull_back = jax.vjp(solve, targets)
    assert_close(x, targets)
    assert_close(pull_back(targets)[0], targets)


def lockstep_widths(fun, starts, **options):
    """The numbers of problems for which the objective is batched, in the program for a CPU."""

    @jax.custom_batching.custom_vmap
    def seen(x):
        return x

    @seen.def_vmap
    def _(count, batched, x):
        with jax.named_scope(f"lockstep_{count}"):
            return jnp.sin(x), True

    noted = lambda x: fun(x + 0 * seen(jax.lax.stop_gradient(x)))
    program = jax.jit(jax.vmap(lambda x: jaxcg.minimize(noted, x, **options))).lower(starts)
    assert program.compile()(starts).success.all()
    return set(map(int, re.findall(r"lockstep_(\d+)", program.as_text(debug_info=True))))


@pytest.mark.long
@pytest.mark.newest
@pytest.mark.parametrize("options", [{}, {"lower": -2.0}, {"method": jaxcg.Method()}])
def test_under_vmap_small_solves_run_one_by_one(options):
    """This fails if a release of JAX gives the solver an operation that no kernel can hold."""
    assert lockstep_widths(rosenbrock, np.zeros((300, 3)), **options) == set()


@pytest.mark.long
@pytest.mark.newest
def test_under_vmap_other_solves_run_in_lanes():
    fun = lambda x: not_one_kernel(x, jnp.ones(3))
    assert lockstep_widths(fun, np.zeros((300, 3))) == {128}


def test_callbacks_preconditioners_and_solvers_see_the_users_leaves():
    x0 = {"a": jnp.zeros((2, 2)), "b": jnp.zeros(())}
    seen = []

    def same(v):
        seen.append(jax.tree.map(jnp.shape, v))
        return v

    def solve(target):
        return (
            jaxcg.minimize(
                lambda x: sum(jnp.sum((leaf - target) ** 2) / 2 for leaf in x.values()),
                x0,
                method=jaxcg.Method(preconditioner=same),
                callback=lambda state: same(state.direction)["b"] > np.inf,
                derivative=jaxcg.Implicit(solver=lambda matvec, b: matvec(same(b))),
                gtol=1e-9,
            )
            .x["a"]
            .sum()
        )

    assert_close(jax.value_and_grad(solve)(2.0), (8.0, 4.0))
    assert seen == [{"a": (2, 2), "b": ()}] * max(len(seen), 3)
