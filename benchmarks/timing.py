"""Wall-clock helpers. Rivals take turns, so that a slow spell of the machine hits them all."""

import time

import jax


def seconds(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def race(functions, rounds=3):
    """The best time of each of `{name: function}`, which the caller has warmed up."""
    times = [
        {name: seconds(function) for name, function in functions.items()} for _ in range(rounds)
    ]
    return {name: min(one[name] for one in times) for name in functions}


def compiled(function, *args):
    return jax.jit(function).lower(*args).compile()


def working_bytes(program):
    return program.memory_analysis().temp_size_in_bytes


def least_traffic(x, g, d, new, step, beta):
    """What an iteration must do besides evaluate: its inner products, and moving x and d."""
    return x + step * d, beta * d - new, new @ d, new @ new, new @ g


def time_of_passes(fun, x0, data, result):
    """The evaluations of a run of plain CG and its work on vectors, each timed alone."""
    vectors = [x0 + i for i in range(4)]
    traffic = jax.jit(least_traffic, donate_argnums=(0, 2))

    def turn():
        vectors[0], vectors[2], *products = traffic(*vectors, 0.5, 0.5)
        return vectors, products

    value, both = jax.jit(fun), jax.jit(jax.value_and_grad(fun))
    parts = {"value": lambda: value(x0, data), "both": lambda: both(x0, data), "turn": turn}
    counts = result.value_evaluations, result.gradient_evaluations, result.iterations
    return sum(int(n) * time for n, time in zip(counts, race(parts, 30).values(), strict=True))
