"""Fit one model in two processes that each hold half of the rows, and compare with one process.

Run it with no arguments: it starts both on this machine's loopback address.
"""

import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets, preprocessing

import jaxcg

features, targets = map(preprocessing.scale, datasets.load_diabetes(return_X_y=True))


def loss(weights, features, targets):
    return jnp.mean(jnp.sqrt(1 + (features @ weights - targets) ** 2)) + 0.01 * jnp.sum(weights**2)


def work(address, index):
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(address, 2, index, coordinator_bind_address=address)
    rows = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), ("rows",)), jax.P("rows"))
    halves = [
        jax.make_array_from_process_local_data(rows, np.split(array, 2)[index])
        for array in (features, targets)
    ]
    together = jaxcg.minimize(loss, np.zeros(10), tuple(halves))
    alone = jaxcg.minimize(loss, np.zeros(10), (features, targets))
    difference = abs(np.asarray(together.x) - np.asarray(alone.x)).max()
    print(f"process {index}: {together.message} Difference from one process: {difference:.12f}")


if len(sys.argv) > 1:
    work(sys.argv[1], int(sys.argv[2]))
else:
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    workers = [subprocess.Popen([sys.executable, __file__, address, str(i)]) for i in range(2)]
    sys.exit(any([worker.wait() for worker in workers]))
