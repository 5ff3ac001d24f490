"""An error in a function of the user's names the function and its signature."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Method, linesearch, precondition

X = np.array([1.0, 2.0])


def solve(**options):
    return jaxcg.minimize(lambda x: jnp.sum(x**4), X, gtol=1e-3, **options)


def derivative(solver):
    fun = lambda x, c: jnp.sum((x - c) ** 2)
    options = {"gtol": 1e-6, "derivative": jaxcg.Implicit(solver=solver)}
    return jax.eval_shape(jax.grad(lambda c: jaxcg.minimize(fun, X, c, **options).x[0]), 1.0)


def search(start):
    return solve(method=Method(line_search=types.SimpleNamespace(start=start, update=start)))


ROLES = {  # how each is handed over, by the words that its error must have
    r"retract\(x\)": lambda f: solve(retract=f),
    r"initial\(x, v\)": lambda f: solve(
        method=Method(preconditioner=precondition.LimitedMemory(initial=f))
    ),
    r"preconditioner\(v\)": lambda f: solve(method=Method(preconditioner=f)),
    r"beta\(products\)": lambda f: solve(method=Method(beta=f)),
    r"restart\(products\)": lambda f: solve(method=Method(restart=f)),
    r"callback\(state\)": lambda f: solve(callback=f),
    r"initial_step\(line\)": lambda f: solve(
        method=Method(line_search=linesearch.Armijo(initial_step=f))
    ),
    r"start\(line\)": search,
    r"solver\(matvec, b\)": derivative,
}
MISTAKES = {
    "missing 1 required|missing 2 required": lambda a, b, c: a,
    "takes 0 positional": lambda: 1.0,
    r"shape \(3,\)|returned a ": lambda *args: jnp.ones(3),
    "jax.numpy in place of NumPy": lambda *args: np.asarray(jax.tree.leaves(args)[-1]),
}


@pytest.mark.long
@pytest.mark.parametrize("role", ROLES)
def test_each_mistake_is_blamed_on_its_function(role):
    for words, function in MISTAKES.items():
        with pytest.raises(TypeError, match=f"({words}).*{role}") as caught:
            ROLES[role](function)
        assert "objective" not in str(caught.value)
