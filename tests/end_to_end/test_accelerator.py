"""The command that a user with a GPU runs for us. Its real rows are too slow for the suite."""

import inspect
import re
import subprocess
import sys

import numpy as np
import pytest

import cgjax
from benchmarks import accelerator, accelerator_checks, ledger
from tests.manual import ROOT


def test_every_public_name_is_checked():
    words = set(re.findall(r"cgjax(?:\.| import )(\w+)", inspect.getsource(accelerator_checks)))
    assert set(cgjax.__all__) - words == {"plot_convergence"}  # It needs matplotlib.


def test_it_loads_without_the_extras():
    absent = ["tqdm", "sklearn", "matplotlib", "flax", "equinox", "optimistix", "jaxopt"]
    code = f"import sys; sys.modules.update(dict.fromkeys({absent})); import benchmarks.accelerator"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


def test_failures_are_recorded_and_a_run_resumes(tmp_path, monkeypatch, capsys, float32_at_first):
    calls = []

    def right(dtype):
        calls.append(dtype)
        return np.ones(2, dtype), np.ones(2)

    def interrupted(dtype):
        if dtype == "float64":
            raise KeyboardInterrupt
        return right(dtype)

    checks = {
        "raises": lambda dtype: 1 / 0,
        "wrong": lambda dtype: (np.full(2, 1.001, dtype), np.ones(2)),
        "nan": lambda dtype: ([np.ones(1, dtype), np.full(1, np.nan, dtype)], [1.0, 1.0]),
        "narrow": lambda dtype: (np.ones(2, "float32"), np.ones(2)),
        "interrupted": interrupted,
        "right": right,
    }
    monkeypatch.setattr(ledger, "RESULTS", tmp_path)
    monkeypatch.setattr(accelerator_checks, "CHECKS", checks)
    assert accelerator.main(["--seconds", "0", "right"]) == 1
    assert "| right | not run | not run |" in capsys.readouterr().out
    with pytest.raises(KeyboardInterrupt):
        accelerator.main([*checks])
    assert accelerator.main(["--resume", *checks]) == 1
    assert calls == ["float32", "float32", "float64"]
    printed = capsys.readouterr().out
    assert "12 of 12 rows ran, and 8 failed." in printed
    assert "- raises, float32: ZeroDivisionError" in printed
    assert "| wrong | 1e-03 FAILED | 1e-03 FAILED |" in printed
    assert accelerator.main(["--resume", "right"]) == 0
