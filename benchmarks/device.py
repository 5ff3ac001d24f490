"""Checks jaxcg on whatever device JAX finds, in float32, and races its peers there.

It needs optimistix, and takes a few minutes. On a CPU the largest jobs are cut down.
"""

import functools
import platform
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcg
from benchmarks import curves
from benchmarks.fits import theirs as levenberg_marquardt
from benchmarks.timing import compiled, race, time_of_passes

RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(400, 20)) * np.geomspace(1, 30, 20)
TARGETS = FEATURES @ RNG.normal(size=(20, 3)) + RNG.normal(size=(400, 3))


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def ridge(w, penalty):
    return jnp.sum((jnp.asarray(FEATURES) @ w - TARGETS) ** 2) + penalty * jnp.sum(w**2)


def ridge_fit(penalty, **options):
    return jaxcg.minimize(ridge, jnp.zeros((20, 3)), (penalty,), **options).x


def ridge_solve(penalty, right=FEATURES.T @ TARGETS):
    return np.linalg.solve(FEATURES.T @ FEATURES + penalty * np.eye(20), right)


def checks():
    """Triples of a name, what jaxcg gives, and its closed form in NumPy's float64."""
    best = ridge_solve(50.0)
    slope = -ridge_solve(50.0, best)
    yield "a ridge regression", ridge_fit(50.0), best
    yield "the same, by plain CG", ridge_fit(50.0, method=jaxcg.Method()), best
    yield "its derivative, forwards", jax.jit(jax.jacfwd(ridge_fit))(50.0), slope
    yield "and backwards", jax.jit(jax.grad(lambda p: ridge_fit(p)[0, 0]))(50.0), slope[0, 0]
    penalties = np.geomspace(1, 1e4, 64)
    yield (
        "a batch",
        jax.jit(jax.vmap(ridge_fit))(penalties),
        np.array(list(map(ridge_solve, penalties))),
    )

    centre = RNG.normal(size=100)
    bounded = jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(x - centre)), jnp.ones(100), lower=0)
    yield "bounds", bounded.x, np.maximum(centre, 0)
    yield "a start on a maximum", abs(jaxcg.minimize(lambda x: x**4 - 3 * x**2, 0.0).x), 1.5**0.5

    squares = jaxcg.SumOfSquares(lambda w: jnp.asarray(FEATURES) @ w - TARGETS[:, 0])
    fit = jaxcg.minimize(squares, jnp.zeros(20))
    weights, (value,), _, _ = np.linalg.lstsq(FEATURES, TARGETS[:, 0])
    yield "least squares", fit.x, weights
    errors = np.sqrt(value / 380 * np.diag(ridge_solve(0.0, np.eye(20))))
    yield "standard errors", jaxcg.standard_errors(squares, fit.x), errors


def lbfgs(fun, x0, level, steps):
    """The last value of optax's L-BFGS, which stops at this `level`."""
    optimizer, cached = optax.lbfgs(), optax.value_and_grad_from_state(fun)

    def step(carry):
        x, state = carry
        value, grad = cached(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(x, updates), state

    def goes_on(carry):
        value, count = (optax.tree.get(carry[1], name) for name in ("value", "count"))
        return (value > level) & (count < steps)

    with jax.named_scope("iterations"):
        _, state = jax.lax.while_loop(goes_on, step, (x0, optimizer.init(x0)))
    return optax.tree.get(state, "value")


def ours(fun, x0, level, steps):
    stops = lambda state: state.value <= level
    return jaxcg.minimize(fun, x0, callback=stops, max_iterations=steps).value


def batch(solve):
    features = RNG.normal(size=(2048, 100, 10)).astype("float32")
    labels = features[..., 0] + RNG.logistic(size=(2048, 100)) > 0

    def one(level, features, labels):
        loss = lambda w: (
            optax.sigmoid_binary_cross_entropy(features @ w, labels).mean() + w @ w / 200
        )
        return solve(loss, jnp.zeros(10), level, 15)

    return jax.vmap(one), (jnp.array(features), jnp.array(labels, float))


def network(solve, width=48, rows=1000):
    points = jnp.array(RNG.uniform(-1, 1, (rows, 2)), "float32")
    shapes = [(2, width), (width, width), (width, width), (width, 1)]
    layers = [(jnp.array(RNG.normal(size=s) / s[0] ** 0.5), jnp.zeros(s[1])) for s in shapes]

    def loss(layers):
        hidden = points
        for weights, bias in layers:
            output = hidden @ weights + bias
            hidden = jnp.tanh(output)
        return jnp.mean((output[:, 0] - jnp.sin(5 * points).prod(1)) ** 2)

    return lambda level, layers: solve(loss, layers, level, 500), (layers,)


def raced(job):
    """Both run to 2% above the values that L-BFGS reaches in the job's steps."""
    state = RNG.bit_generator.state
    theirs, args = job(lbfgs)
    RNG.bit_generator.state = state
    mine, _ = job(lambda fun, x0, level, steps: ours(fun, x0, level, 4 * steps))
    nothing = jnp.zeros(len(args[0]) if job is batch else ())
    theirs, mine = compiled(theirs, nothing, *args), compiled(mine, nothing, *args)
    level = 1.02 * theirs(nothing, *args)
    reached = jnp.mean(mine(level, *args) <= level)
    times = race({"mine": lambda: mine(level, *args), "theirs": lambda: theirs(level, *args)})
    return reached, times["mine"], times["theirs"]


def spots(count):
    """The share that succeed, their time, and that of optimistix."""
    curve = curves.HELD_OUT["spot"]
    start, data = curve.batch(count, "float32")
    data = jax.device_put(data)
    fit = lambda data: jaxcg.least_squares(curve.residuals, start, (data,)).success
    mine = compiled(jax.vmap(fit), data)
    theirs = compiled(jax.vmap(functools.partial(levenberg_marquardt, curve, start)), data)
    times = race({"mine": lambda: mine(data), "theirs": lambda: theirs(data)})
    return mine(data).mean(), times["mine"], times["theirs"]


def bowl(x, weights):
    return jnp.sum(weights * (x - 1) ** 2 / 2 + (x - 1) ** 4 / 4)


def plain_cg(size):
    """Whether it succeeds, its time, and that of the passes over memory that it needs."""
    weights = jnp.linspace(1, 300, size)
    x0 = jnp.zeros(size)
    solve = lambda x, w: jaxcg.minimize(bowl, x, (w,), method=jaxcg.Method(), gtol=1e-3)
    run = functools.partial(compiled(solve, x0, weights), x0, weights)
    result = run()
    return result.success, race({"": run})[""], time_of_passes(bowl, x0, weights, result)


def main():
    row = lambda *cells: print("|", " | ".join(cells), "|", flush=True)
    device = jax.devices()[0]
    print(f"jaxcg {jaxcg.__version__}, JAX {jax.__version__}, Python {platform.python_version()}")
    print(f"{device.platform}: {device.device_kind}\n")
    row("check", "relative error", "")
    row("---", "---", "---")
    errors = []
    for name, found, expected in checks():
        errors.append(np.max(abs(np.asarray(found) - expected)) / np.max(np.abs(expected)))
        row(name, f"{errors[-1]:.0e}", "ok" if errors[-1] < 1e-3 else "WRONG")
    print()
    row("race", "jaxcg succeeds", "against", "which takes", "jaxcg's ratio")
    row("---", "---", "---", "---", "---")
    fits, size, rows = (10**4, 2**22, 2000) if device.platform == "cpu" else (10**6, 2**26, 2**16)
    wide = functools.partial(network, width=128, rows=rows)
    for name, rival, job in [
        (f"{fits:,} spots", "optimistix's LM", lambda: spots(fits)),
        ("2,048 logistic fits", "optax's L-BFGS", lambda: raced(batch)),
        ("a network of 4,897", "optax's L-BFGS", lambda: raced(network)),
        ("a network of 33,537", "optax's L-BFGS", lambda: raced(wide)),
        (f"plain CG on {size:,} variables", "its passes over memory", lambda: plain_cg(size)),
    ]:
        share, mine, theirs = job()
        row(name, f"{float(share):.0%}", rival, f"{1e3 * theirs:.1f} ms", f"{mine / theirs:.2f}")
    sys.exit(not all(error < 1e-3 for error in errors))


if __name__ == "__main__":
    main()
