"""Checks cgjax's answers and times it on JAX's default device, such as a GPU.

python -m benchmarks.accelerator [--resume] [--seconds LIMIT] [ROW ...]

It needs only jax, optax, NumPy and SciPy. Its exit status is 0 if every row ran and passed.
"""

import argparse
import functools
import os
import platform
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from importlib import metadata
from typing import Any

import jax

import cgjax
from benchmarks import accelerator_checks as checks
from benchmarks import accelerator_timings as timings
from benchmarks.ledger import Ledger, print_table

PRECISIONS = ("float32", "float64")
# No row starts after this many seconds, which leaves the last one a minute of the eight.
SECONDS = 420.0

Key = tuple[str, str]  # This is the name of a row, and its precision.
Record = dict[str, Any]


def rows(names: Sequence[str]) -> Iterator[tuple[Key, Callable[[], Record]]]:
    """Each row with the function that measures it. Those that matter most on a GPU come first."""
    for precision in PRECISIONS:
        for name in filter(names.__contains__, checks.CHECKS):
            yield (name, precision), functools.partial(checks.measure, name, precision)
        for name in filter(names.__contains__, timings.WORKLOADS):
            for solver in timings.SOLVERS:
                measure = functools.partial(timings.measure, name, solver, precision)
                yield (f"{name}, {solver}", precision), measure


def run(ledger: Ledger, key: Key, measure: Callable[[], Record]) -> None:
    """Save the row's record, or its exception."""
    # If the row brings the process down, this record remains, and `--resume` goes on past it.
    ledger[key] = {"failure": "The process ended during this row."}
    jax.config.update("jax_enable_x64", key[1] == "float64")
    start = time.perf_counter()
    try:
        record = measure()
    except Exception as error:
        summary = " ".join(f"{type(error).__name__}: {error}".split())
        record = {"failure": summary[:400], "traceback": traceback.format_exc()}
    ledger[key] = record
    verdict = record.get("failure", "ok")
    print(f"{', '.join(key)}: {verdict} ({time.perf_counter() - start:.1f} s)", file=sys.stderr)


def print_machine() -> None:
    """Print the device, the versions and the settings that affect a solve."""
    device = jax.devices()[0]
    print(f"Device: {jax.device_count()} × {device.device_kind}, {os.cpu_count()} CPU cores")
    print(f"Backend: {' '.join(device.client.platform_version.split())}")
    libraries = ("jax", "jaxlib", "optax", "numpy", "scipy")
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in libraries)
    print(f"Versions: cgjax {cgjax.__version__}, {versions}, Python {platform.python_version()}")
    print(f"System: {platform.system()} {platform.machine()}")
    print(f"XLA_FLAGS: {os.environ.get('XLA_FLAGS')}")
    print(f"Default matmul precision: {jax.config.jax_default_matmul_precision}\n", flush=True)


def report(ledger: Ledger, keys: list[Key]) -> bool:
    """Print all that the user should send, and return whether every row ran and passed."""

    def cell(key: Key, field: str, style: str) -> str:
        if key not in ledger:
            return "not run"
        value = format(ledger[key][field], style) if field in ledger[key] else ""
        return f"{value} FAILED".strip() if "failure" in ledger[key] else value

    print_machine()
    names = [name for name, precision in keys if precision == PRECISIONS[0]]
    print_table(
        ["Check", *(f"Error, {p} (limit {checks.LIMITS[p]:.0e})" for p in PRECISIONS)],
        [
            [name, *(cell((name, precision), "error", ".0e") for precision in PRECISIONS)]
            for name in names
            if name in checks.CHECKS
        ],
    )
    print()
    columns = {"first": ".2f", "run": ".4f", "solved": ".1%"}
    print_table(
        ["Workload, solver", "Precision", "First call, s", "Later call, s", "Solved"],
        [
            [*key, *(cell(key, *column) for column in columns.items())]
            for key in keys
            if key[0] not in checks.CHECKS
        ],
    )
    done = [key for key in keys if key in ledger]
    failed = [key for key in done if "failure" in ledger[key]]
    print(f"\n{len(done)} of {len(keys)} rows ran, and {len(failed)} failed.")
    for key in failed:
        print(f"- {', '.join(key)}: {ledger[key]['failure']}")
    if len(done) < len(keys):
        print("The time ran out. Add --resume to run the rest.")
    return len(done) == len(keys) and not failed


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the benchmark, and return the exit status."""
    known = [*checks.CHECKS, *timings.WORKLOADS]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="ROW", help=", ".join(known))
    parser.add_argument("--resume", action="store_true", help="keep the rows already recorded")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="start no row after this")
    given = parser.parse_args(arguments)
    if unknown := set(given.names) - set(known):
        parser.error(f"unknown rows {sorted(unknown)}; known: {', '.join(known)}")
    deadline = time.perf_counter() + given.seconds
    print_machine()
    ledger = Ledger(f"accelerator-{jax.default_backend()}", given.resume)
    wanted = dict(rows(given.names or known))
    for key, measure in wanted.items():
        if key not in ledger and time.perf_counter() < deadline:
            run(ledger, key, measure)
    print("\nPlease send us everything below this line.\n" + "-" * 42)
    return 0 if report(ledger, list(wanted)) else 1


if __name__ == "__main__":
    sys.exit(main())
