"""Several devices and processes. JAX fixes its devices at start-up, so each is a program."""

import os
import pathlib
import shutil
import subprocess
import sys

import pytest

ROOT = pathlib.Path(__file__).parents[2]


def run(program, prefix=()):
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    finished = subprocess.run(
        [*prefix, sys.executable, ROOT / "tests" / "programs" / program],
        env=environment | {"PYTHONPATH": str(ROOT), "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert finished.returncode == 0, finished.stderr[-4000:]


def test_several_devices():
    run("several_devices.py")


def test_two_processes():
    if not shutil.which("unshare") or subprocess.run(["unshare", "-n", "true"]).returncode:
        pytest.skip("needs permission to make a network namespace with `unshare -n`")
    run("two_processes.py", prefix=("unshare", "-n"))
