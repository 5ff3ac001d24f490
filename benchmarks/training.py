"""Time to a target loss and bytes of optimizer state, in float32, beside L-BFGS and a tuned Adam.

Adam gets the best of several learning rates, constant or decaying, for each start.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets

import jaxcg
from benchmarks import table
from benchmarks.timing import compiled, race

MAX_STEPS = 10_000
SEEDS = range(3)
AUTOMATIC = functools.partial(jaxcg.conjugate_gradient, jaxcg.methods.automatic())
ADAMS = [(rate, decay) for rate in (3e-3, 1e-2, 3e-2, 1e-1) for decay in (1.0, 0.3)]


def classifier(key):
    images, labels = datasets.load_digits(return_X_y=True)

    def loss(model):
        errors = optax.softmax_cross_entropy_with_integer_labels(
            jax.vmap(model)(images / 16), labels
        )
        return errors.mean() + 1e-4 * sum(jnp.sum(layer.weight**2) for layer in model.layers)

    return eqx.nn.MLP(64, 10, 32, 1, jnp.tanh, key=key), loss, 0.045


def physics(key):
    points = jnp.linspace(0, 1, 64)

    def loss(u):
        residual = jax.vmap(jax.grad(jax.grad(u)))(points) + jnp.pi**2 * jnp.sin(jnp.pi * points)
        return jnp.mean(residual**2) + u(points[0]) ** 2 + u(points[-1]) ** 2

    return eqx.nn.MLP("scalar", "scalar", 16, 2, jnp.tanh, key=key), loss, 1e-4


def adam(rate, decay):
    return optax.with_extra_args_support(optax.adam(lambda step: rate * decay ** (step / 1000)))


def train(make, loss, target, params, numbers, limit):
    optimizer = make(*numbers)
    both = (
        (lambda p, state: jax.value_and_grad(loss)(p))
        if numbers
        else optax.value_and_grad_from_state(loss)
    )

    def step(carry):
        params, state, _, count = carry
        value, grad = both(params, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(params, updates), state, value, count + 1

    start = params, optimizer.init(params), jnp.array(jnp.inf, float), 0
    return jax.lax.while_loop(lambda c: ~(c[2] <= target) & (c[3] < limit), step, start)[1:]


def main():
    lines = []
    for task in (classifier, physics):
        model, of_model, target = task(jax.random.key(0))
        params, rest = eqx.partition(model, eqx.is_inexact_array)
        loss = lambda p, of_model=of_model, rest=rest: of_model(eqx.combine(p, rest))
        choices = {
            "jaxcg": (AUTOMATIC, [()]),
            "jaxcg, plain": (jaxcg.conjugate_gradient, [()]),
            "L-BFGS": (optax.lbfgs, [()]),
            "Adam": (adam, ADAMS),
        }
        programs = {
            name: compiled(functools.partial(train, make, loss, target), params, tried[0], 0)
            for name, (make, tried) in choices.items()
        }
        times, ends = [], []
        for seed in SEEDS:
            params, runs = eqx.filter(task(jax.random.key(seed))[0], eqx.is_inexact_array), {}
            for name, (_, tried) in choices.items():
                fewest = MAX_STEPS
                for numbers in tried:
                    steps = int(programs[name](params, numbers, fewest)[2])
                    if steps < fewest or name not in runs:
                        fewest, runs[name] = (
                            steps,
                            functools.partial(programs[name], params, numbers, MAX_STEPS),
                        )
            ends.append({name: run() for name, run in runs.items()})
            times.append(race(runs, 2))
        for name in choices:
            ratio = np.exp(np.mean([np.log(one[name] / one["jaxcg"]) for one in times]))
            lines.append(
                [
                    f"{task.__name__} to {target:g}",
                    name,
                    sum(int(end[name][1] <= target) for end in ends),
                    int(np.median([end[name][2] for end in ends])),
                    f"{1e3 * np.median([one[name] for one in times]):.0f}",
                    f"{ratio:.2f}",
                    f"{sum(leaf.nbytes for leaf in jax.tree.leaves(ends[0][name][0])):,}",
                ]
            )
    print(
        table.markdown(
            [
                "task",
                "optimizer",
                f"reached, of {len(SEEDS)}",
                "steps",
                "ms",
                "/ jaxcg",
                "bytes of state",
            ],
            lines,
        )
    )


def in_double():
    """The loss of the physics network after the time of 2,000 steps of L-BFGS."""
    lines = []
    model, of_model, _ = physics(jax.random.key(0))
    params, rest = eqx.partition(model, eqx.is_inexact_array)
    loss = lambda p: of_model(eqx.combine(p, rest))
    ours, theirs = (
        compiled(functools.partial(train, make, loss, 0.0), params, (), 0)
        for make in (AUTOMATIC, optax.lbfgs)
    )
    for seed in SEEDS:
        params = eqx.filter(physics(jax.random.key(seed))[0], eqx.is_inexact_array)
        runs = {
            "ours": functools.partial(ours, params, (), 500),
            "theirs": functools.partial(theirs, params, (), 2000),
        }
        times = race(runs)
        steps = int(500 * times["theirs"] / times["ours"])
        losses = ours(params, (), steps)[1], runs["theirs"]()[1]
        lines.append([seed, f"{times['theirs']:.2f} s", steps, *(f"{one:.0e}" for one in losses)])
    print(table.markdown(["start", "time", "jaxcg's steps", "its loss", "L-BFGS's loss"], lines))


if __name__ == "__main__":
    main()
    with jax.enable_x64(True):
        in_double()
