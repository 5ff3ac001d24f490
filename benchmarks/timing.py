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
