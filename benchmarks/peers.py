"""Other minimisers behind one interface, `solve(fun, x0, gtol) -> Run`, with one stopping test.

The JAX peers are stepped by hand, since each has a stopping test of its own.
"""

import functools
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pycgdescent
import scipy.optimize

from benchmarks.problems import BUDGET, Run

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)  # jaxopt says on import that it is retired
    import jaxopt


def unfinished(grad, gtol, spent, value, level):
    """A run ends at the tolerance, at the budget, or when its value is down to a given `level`."""
    above = True if level is None else value > level
    return (optax.tree.norm(grad, ord="inf") > gtol) & (spent < BUDGET) & above


class Counted:
    """A compiled objective for solvers that run on the host, which counts its calls."""

    def __init__(self, fun):
        self._value, self._both = jax.jit(fun), jax.jit(jax.value_and_grad(fun))
        self.args = ()
        self.gradients = self.values = 0

    def value(self, x):
        self.values += 1
        return float(self._value(x, *self.args))

    def both(self, x):
        self.gradients += 1
        value, grad = self._both(x, *self.args)
        return float(value), np.asarray(grad)


def scipy_solver(fun, x0, gtol, level=-np.inf, *, method, bounds=None, **options):
    counted = fun if isinstance(fun, Counted) else Counted(fun)
    counted.gradients = 0

    def stop_at_budget(intermediate_result):
        if counted.gradients >= BUDGET or intermediate_result.fun <= level:
            raise StopIteration

    options |= {"gtol": gtol, "maxiter": BUDGET}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        result = scipy.optimize.minimize(
            counted.both,
            x0,
            jac=True,
            method=method,
            bounds=bounds,
            callback=stop_at_budget,
            options=options,
        )
    return Run(result.x, counted.gradients)


def cg_descent(fun, x0, gtol, *, memory):
    counted = fun if isinstance(fun, Counted) else Counted(fun)

    def both(out, x):
        value, out[:] = counted.both(x)
        return value

    def grad(out, x):
        both(out, x)

    options = pycgdescent.OptimizeOptions(memory=memory, maxit=BUDGET, PrintLevel=0)
    result = pycgdescent.minimize(
        counted.value, np.array(x0), jac=grad, funjac=both, tol=gtol, options=options
    )
    return Run(result.x, counted.gradients, counted.values)


def optax_lbfgs(fun, x0, gtol, level=None):
    optimizer, cached = optax.lbfgs(), optax.value_and_grad_from_state(fun)

    def step(carry):
        x, state, spent = carry
        value, grad = cached(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        trials = optax.tree.get(state, "num_linesearch_steps")
        return optax.apply_updates(x, updates), state, spent + trials.astype(spent.dtype)

    def running(carry):
        _, state, spent = carry
        return (spent == 1) | unfinished(
            optax.tree.get(state, "grad"), gtol, spent, optax.tree.get(state, "value"), level
        )

    x, _, spent = jax.lax.while_loop(running, step, (x0, optimizer.init(x0), jnp.int32(1)))
    return Run(x, spent)


def jaxopt_solver(fun, x0, gtol, *, kind):
    solver = kind(fun, maxiter=BUDGET)
    x, state = jax.lax.while_loop(
        lambda carry: unfinished(carry[1].grad, gtol, carry[1].num_grad_eval, None, None),
        lambda carry: tuple(solver.update(*carry)),
        (x0, solver.init_state(x0)),
    )
    return Run(x, state.num_grad_eval)


def optimistix_solver(fun, x0, gtol, level=None, *, kind):
    """Each step linearises the objective once, and counts as one gradient."""
    solver = kind(rtol=0.0, atol=0.0)
    common = {"fn": lambda x, _: (fun(x), None), "args": None, "options": {}, "tags": frozenset()}
    state = solver.init(y=x0, f_struct=jax.eval_shape(fun, x0), aux_struct=None, **common)
    arrays, rest = eqx.partition(state, eqx.is_array)

    def step(carry):
        x, arrays, spent = carry
        x, state, _ = solver.step(y=x, state=eqx.combine(arrays, rest), **common)
        return x, eqx.filter(state, eqx.is_array), spent + 1

    def running(carry):
        _, arrays, spent = carry
        return (spent == 0) | unfinished(arrays.f_info.grad, gtol, spent, arrays.f_info.f, level)

    x, _, spent = jax.lax.while_loop(running, step, (x0, arrays, jnp.int32(0)))
    return Run(x, spent)


HOST = {
    "cg_descent_m0": functools.partial(cg_descent, memory=0),
    "cg_descent_m11": functools.partial(cg_descent, memory=11),
    "scipy_cg": functools.partial(scipy_solver, method="CG"),
    "scipy_lbfgsb": functools.partial(scipy_solver, method="L-BFGS-B", ftol=0.0, maxfun=BUDGET),
}
JAX = {
    "optax_lbfgs": optax_lbfgs,
    "jaxopt_cg": functools.partial(jaxopt_solver, kind=jaxopt.NonlinearCG),
    "optimistix_cg": functools.partial(optimistix_solver, kind=optimistix.NonlinearCG),
    "optimistix_lbfgs": functools.partial(optimistix_solver, kind=optimistix.LBFGS),
}
QUASI_NEWTON = {
    "jaxopt_lbfgs": functools.partial(jaxopt_solver, kind=jaxopt.LBFGS),
    "optimistix_bfgs": functools.partial(optimistix_solver, kind=optimistix.BFGS),
    "optimistix_lbfgs": functools.partial(optimistix_solver, kind=optimistix.LBFGS),
}
