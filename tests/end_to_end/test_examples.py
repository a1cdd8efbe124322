"""Each example runs as a script with JAX's default settings, and prints the right figures."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

from tests.clients.importing import import_or_skip

pytestmark = pytest.mark.optimised

ROOT = Path(__file__).parents[2]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, default_promotion, float32_at_first):
    """Runs an example in an empty folder. Gives what it printed, and the figures among that."""
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")

    def run(name, *arguments, picture=False):
        script = str(ROOT / "examples" / f"{name}.py")
        monkeypatch.setattr(sys, "argv", [script, *arguments])
        runpy.run_path(script, run_name="__main__")
        assert [file.name for file in tmp_path.iterdir()] == ([f"{name}.png"] if picture else [])
        printed = capsys.readouterr().out
        figures = re.findall(r"^(.+): (-?\d[\d.e+-]*)$", printed, re.MULTILINE)
        return printed, {label: float(number) for label, number in figures}

    yield run
    pyplot.close("all")


def test_every_example_has_a_test():
    for example in (ROOT / "examples").glob("*.py"):
        assert f"test_{example.stem}" in globals()


def test_fit_model(run):
    from sklearn.datasets import load_breast_cancer
    from sklearn.linear_model import LogisticRegression
    from sklearn.metrics import log_loss
    from sklearn.preprocessing import scale

    x, y = load_breast_cancer(return_X_y=True)
    x = scale(x)
    peer = LogisticRegression(tol=1e-10, max_iter=1000).fit(x, y)
    least = log_loss(y, peer.predict_proba(x), normalize=False) + np.sum(peer.coef_**2) / 2

    text, figures = run("fit_model")
    assert "Converged." in text
    assert figures["loss"] == pytest.approx(least, abs=2e-4)
    assert figures["training accuracy"] == pytest.approx(peer.score(x, y), abs=1e-3)


def test_compare_methods(run):
    # Two methods keep this short. The tutorial's test runs all five.
    text, _ = run("compare_methods", "dai-kou-gradient", "cgm1", picture=True)
    header, *rows = (line.split() for line in text.splitlines())
    assert header[1:] == ["dai-kou-gradient", "cgm1"]
    assert ["solved,", "of", "3", "3", "3"] in rows


def test_fit_peaks(run):
    _, figures = run("fit_peaks", picture=True)
    assert figures["fits that succeeded"] == 200
    assert figures["share within one error bar of the truth"] == pytest.approx(0.68, abs=0.1)


def test_lennard_jones(run):
    _, figures = run("lennard_jones", picture=True)
    assert figures["lowest energy"] == -44.326801
    assert figures["starts that reached it"] >= 10


def test_denoise(run):
    text, figures = run("denoise", picture=True)
    assert "Converged." in text
    assert figures["unknowns"] == 10**6
    assert figures["denoised RMS error"] < figures["noisy RMS error"] / 8


def test_boundary_value(run):
    import_or_skip("asdex")
    text, figures = run("boundary_value", picture=True)
    assert figures.pop("steps on the fine grid") <= 10 and figures["error on the fine grid"] < 1e-9
    assert text.count("Converged.") == len(figures) - 1 == 3
    assert max(figures.values()) < 1e-4  # central differences err by about the spacing squared


def test_train_network(run):
    _, figures = run("train_network")
    assert figures["loss at step 100"] < 0.05
    assert figures["test accuracy"] > 0.95


def test_tune_hyperparameter(run):
    _, figures = run("tune_hyperparameter", picture=True)
    assert abs(figures["slope there"]) < 1e-3
    assert figures["tuned penalty"] == pytest.approx(0.0044, rel=0.05)
    assert figures["tuned validation loss"] <= figures["best of 41 on a grid"]


def test_principal_subspace(run):
    from sklearn.datasets import load_digits
    from sklearn.decomposition import PCA

    text, figures = run("principal_subspace", picture=True)
    kept = PCA(2).fit(load_digits().data).explained_variance_ratio_.sum()
    assert "Converged." in text
    assert figures["variance kept"] == pytest.approx(kept, abs=2e-5)
    assert figures["departure from orthonormal"] < 1e-6


def test_lasso_path(run):
    from sklearn.datasets import load_diabetes
    from sklearn.linear_model import Lasso
    from sklearn.preprocessing import scale

    text, figures = run("lasso_path", picture=True)
    assert "81 of 81: Converged." in text
    for weight in (1, 0.1, 0.01, 0.001):
        peer = Lasso(weight, tol=1e-10, max_iter=10**5).fit(
            *map(scale, load_diabetes(return_X_y=True))
        )
        assert figures[f"nonzeros at {weight}"] == np.count_nonzero(peer.coef_)


def test_inverse_problem(run):
    text, figures = run("inverse_problem", picture=True)
    assert text.count("Converged.") == 2
    assert figures["misfit with carry"] == pytest.approx(figures["misfit without carry"], rel=1e-3)
    assert figures["Newton steps with carry"] < figures["Newton steps without carry"] / 2
    assert figures["relative error"] < 0.05


def test_hanging_chain(run):
    from scipy.optimize import brentq

    printed, figures = run("hanging_chain", picture=True)
    # A catenary a·cosh(x/a) over a span of 2 has the length 2a·sinh(1/a).
    a = brentq(lambda a: 2 * a * np.sinh(1 / a) - 3, 0.1, 10)
    assert figures["sag of the free chain"] == pytest.approx(a * np.cosh(1 / a) - a, abs=2e-3)
    assert "Converged" in printed and figures["largest violation"] < 1e-8
    assert figures["joints on the obstacle"] > 0


def test_swing_up(run):
    import_or_skip("asdex")
    _, figures = run("swing_up", picture=True)
    assert figures["plans that succeeded"] == 240
    assert figures["median steps of a plan"] <= 15
    assert figures["height at the end"] > 0.99
