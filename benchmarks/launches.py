"""Kernel launches and waits for the host in one pass of the loop, as XLA compiles it for a GPU.

No GPU is needed. In an environment of its own, as JAX then looks for a GPU on every start:

pip install . "jax-cuda12-plugin==0.10.2" "jax-cuda12-pjrt==0.10.2" nvidia-cuda-nvcc-cu12
JAX_PLATFORMS=cpu JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1 python -m benchmarks.launches
"""

import functools
import json
import re
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

import cgjax
from benchmarks.jax_peers import optax_loop
from benchmarks.ledger import print_table
from benchmarks.problems.workloads import multistart

H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3352 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}
NO_KERNEL = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier")


class Instruction(NamedTuple):
    """One line of an optimised program."""

    operation: str
    text: str

    def callees(self, *attributes: str) -> list[str]:
        """The computations that these attributes name."""
        pattern = rf"\b(?:{'|'.join(attributes)})=(\{{[^}}]*\}}|%[^,\s]+)"
        return re.findall(r"%([^,\s}]+)", " ".join(re.findall(pattern, self.text)))


class Program:
    """The computations of an optimised program, read from its text."""

    def __init__(self, text: str) -> None:
        self._bodies: dict[str, list[Instruction]] = {}
        for entry, name, lines in re.findall(r"^(ENTRY )?%(\S+) .*\{\n((?: .*\n)+)", text, re.M):
            self._bodies["main" if entry else name] = [
                Instruction(re.search(r" ([a-z][a-z-]*)\(", line)[1], line)
                for line in lines.splitlines()
            ]

    def per_pass(self) -> np.ndarray:
        """The launches and waits in one trip of the costliest outer loop."""
        loops = [line for line in self._bodies["main"] if line.operation == "while"]
        return max((self._run(loop, "body") + self._test(loop) for loop in loops), key=tuple)

    def _run(self, caller: Instruction, *attributes: str) -> np.ndarray:
        """The cost of the cheapest computation that the attributes name."""
        bodies = (self._bodies[name] for name in caller.callees(*attributes))
        return min((sum(map(self._cost, body)) for body in bodies), key=tuple)

    def _test(self, loop: Instruction) -> np.ndarray:
        return self._run(loop, "condition") + np.array([0, 1])

    def _cost(self, line: Instruction) -> np.ndarray:
        if line.operation == "call":
            return self._run(line, "to_apply")
        if line.operation == "conditional":
            branches = "branch_computations", "true_computation", "false_computation"
            return self._run(line, *branches) + np.array([0, 1])
        if line.operation == "while":
            if known := re.search(r'"known_trip_count":(\{[^}]*\})', line.text):
                return int(json.loads(known[1])["n"]) * self._run(line, "body")
            return self._run(line, "body") + 2 * self._test(line)  # at least one trip
        return np.array([not line.operation.endswith((*NO_KERNEL, "-done")), 0], int)


def compiled_for_gpu(solve: Callable[[jax.Array], jax.Array], shape: tuple[int, ...]) -> Program:
    """The solve in float32 on one H100."""
    details = " ".join(f"{key}: {value}" for key, value in H100.items())
    target = (
        f'gpu_device_info {{ {details} }} platform_name: "CUDA" device_description_str: "H100" '
        "runtime_version { major: 12 minor: 9 } dnn_version_info { major: 9 minor: 7 }"
    )
    topology = topologies.get_topology_desc("gpu", "cuda", target_config=target, topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(topology.devices[0])
    lowered = jax.jit(solve).lower(jax.ShapeDtypeStruct(shape, np.float32, sharding=sharding))
    return Program(lowered.compile({"xla_gpu_autotune_level": "0"}).as_text())  # tuning needs a GPU


def main() -> None:
    """Run the benchmark."""
    fun = functools.partial(multistart().fun, data=())

    def ours(x0: jax.Array, tol: float | None = None) -> jax.Array:
        return cgjax.minimize(fun, x0, tol=tol).x

    solvers = {
        "cgjax": ours,
        "cgjax, with `tol`": functools.partial(ours, tol=1e-3),
        "`optax.lbfgs`": lambda x0: optax_loop(fun, x0, 1e-3, 1000),
    }
    shapes = {"10,000 unknowns": (10**4,), "A million": (10**6,), "`vmap`, 4,096 × 10": (4096, 10)}

    def cell(solve: Callable[[jax.Array], jax.Array], shape: tuple[int, ...]) -> str:
        program = compiled_for_gpu(jax.vmap(solve) if len(shape) > 1 else solve, shape)
        return "{}; {}".format(*program.per_pass())

    rows = [[name, *(cell(solve, s) for s in shapes.values())] for name, solve in solvers.items()]
    print_table(["Launches; waits", *shapes], rows)


if __name__ == "__main__":
    main()
