"""Compiles for an H100 where there is none, and counts what one iteration launches and writes.

It needs the extra `cuda`, and is imported before JAX starts. Nothing is run or autotuned.
"""

import math
import os
import re
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_gpu_autotune_level=0"
os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"

H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version { major: 13 }
dnn_version_info { major: 9 minor: 7 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  clock_rate_ghz: 1.98
  core_count: 132
  fpus_per_core: 128
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
  l2_cache_size: 52428800
  device_memory_size: 84929347584
  memory_bandwidth: 3352320000000
}
"""
KERNELS = {"copy", "custom-call", "fusion", "sort"}


def compiled(function, *args):
    (card,) = topologies.get_topology_desc(
        platform="cuda", target_config=H100, topology="1x1x1"
    ).devices
    there = jax.NamedSharding(jax.sharding.Mesh(np.array([card]), ("card",)), jax.P())
    placed = lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=there)
    return jax.jit(function).lower(*jax.tree.map(placed, args)).compile()


class Instruction(NamedTuple):
    results: str
    operation: str
    rest: str

    @property
    def written(self):
        """Bytes. An update in place counts as its whole array."""
        arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", self.results)
        entries = lambda shape: math.prod(map(int, re.findall(r"\d+", shape)))
        return sum(int(bits or 8) // 8 * entries(shape) for bits, shape in arrays)

    def called(self, key):
        return re.search(key + r"=(%[\w.-]+)", self.rest)[1]


def computations(program):
    """`{name: instructions}`. The entry has no name."""
    parts = re.split(r"^(?:ENTRY %\S+|(%\S+)) \(.*\{$", program.as_text(), flags=re.MULTILINE)
    pattern = re.compile(r"^\s+(?:ROOT )?%\S+ = (.*?) ([a-z][\w-]*)\((.*)$", re.MULTILINE)
    instructions = lambda text: [Instruction(*match) for match in pattern.findall(text)]
    return dict(zip(parts[1::2], map(instructions, parts[2::2]), strict=True))


def _turn(everything, loop):
    body, condition = (_counts(everything, loop.called(key)) for key in ("body", "condition"))
    return body + condition + [0, "known_trip_count" not in loop.rest, 0]


def _counts(everything, name):
    """Launches, waits of the host and bytes. A loop of unknown length makes one turn."""
    total = np.zeros(3, int)
    for one in everything[name]:
        if one.operation in KERNELS:
            total += [1, 0, one.written]
        elif one.operation == "call":
            total += _counts(everything, one.called("to_apply"))
        elif one.operation == "while":
            known = re.search(r'known_trip_count":\{"n":"(\d+)', one.rest)
            total += (int(known[1]) if known else 1) * _turn(everything, one) + [0, not known, 0]
        elif one.operation == "conditional":
            branches = re.findall(r"%[\w.-]+", one.rest.split("_computation", 1)[1])
            counts = [_counts(everything, name) for name in branches if name in everything]
            total += min(counts, key=lambda count: count[0]) + [0, 1, 0]
    return total


def whole(program):
    return _counts(computations(program), None)


def iteration(program):
    """The counts of one turn of the first loop in the scope `iterations`."""
    everything = computations(program)

    def loops(name):
        for one in everything[name]:
            if one.operation == "while":
                yield one
                yield from loops(one.called("body"))

    is_it = lambda loop: re.search(r'op_name="[^"]*iterations\b[^"]*while"', loop.rest)
    return _turn(everything, next(filter(is_it, loops(None))))
