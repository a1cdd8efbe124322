"""What one who invents a method needs: f in a rule, the counts, and `compare`."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import cgjax
from cgjax import Method, directions, linesearch
from tests.problems import rosenbrock

SCALES = np.geomspace(1, 30, 6)
X0 = np.ones(6)


def bowl(x):
    return jnp.sum(SCALES * x**2) / 2 + 7


def test_a_rule_reads_f_after_and_before_the_step():
    """On a quadratic, the fall of f is the step times its mean slope. Any other β is NaN."""

    def rule(p):
        agrees = abs(p.f - p.fprev - p.s @ (p.g + p.gprev) / 2) < 1e-12
        return jnp.where(agrees & (p.fprev > p.f) & (p.f > 7), p.g_y / p.d_y, jnp.nan)

    result = cgjax.minimize(bowl, X0, method=Method(rule), tol=1e-4)
    assert result.success and result.nrestart == 0
    by_slopes = Method(rule, linesearch.Dong())
    with pytest.raises(ValueError, match="needs values of f"):
        cgjax.minimize(None, X0, jac=jax.grad(bowl), method=by_slopes)
    with pytest.raises(ValueError, match="needs values of f"):
        cgjax.root(jax.grad(bowl), X0, method=by_slopes)


def test_restarts_are_counted():
    broken = cgjax.minimize(bowl, X0, method=Method(lambda p: jnp.nan), tol=1e-4)
    assert broken.success and broken.nrestart == broken.nit - 1 > 10
    assert f"{broken.nrestart} restarts" in broken.summary()
    periodic = Method(directions.fletcher_reeves, restart=directions.PeriodicRestart(3))
    assert cgjax.minimize(bowl, X0, method=periodic, tol=0, maxiter=10).nrestart == 3


@pytest.mark.parametrize(
    ("solve", "fun", "count"),
    [
        (cgjax.minimize, rosenbrock, "njev"),
        (cgjax.least_squares, lambda x: jnp.exp(x) - 9, "njev"),
        (cgjax.root, lambda x: jnp.exp(x) - 9, "nfev"),
    ],
    ids=["minimize", "least_squares", "root"],
)
def test_the_history_has_the_calls_that_a_callback_sees(solve, fun, count):
    seen = []

    def note(intermediate_result):
        seen.append(intermediate_result[count])

    result = solve(fun, np.zeros(3), history=True, callback=note, tol=1e-8)
    assert result.history.njev[0] == 1 and len(seen) > 3
    np.testing.assert_array_equal(result.history.njev[1:], seen)
    ax = cgjax.plot_convergence(result, against="gradients", ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), result.history.njev)


@pytest.fixture(scope="module")
def found():
    problems = {
        "bowl": (bowl, X0),
        "valley": (rosenbrock, -X0),
        "cut short": (rosenbrock, -X0, {"maxiter": 2}),
        "broken": (lambda x: 1 / 0, X0),
    }
    return cgjax.compare(
        problems, {"mine": Method(directions.hestenes_stiefel), "usual": "CG"}, tol=1e-6
    )


def test_compare_holds_each_result_and_goes_on_after_an_error(found):
    assert found["valley", "usual"].njev == cgjax.minimize(rosenbrock, -X0, (), "CG", tol=1e-6).njev
    assert isinstance(found.errors["broken", "mine"], ZeroDivisionError)
    rows = {line.split("  ")[0]: line.split()[-2:] for line in str(found).splitlines()}
    assert rows["cut short"] == ["MAX_ITERATIONS"] * 2 and rows["broken"] == ["error"] * 2
    assert rows["solved, of 4"] == ["2", "2"]
    assert rows["bowl"][0] == "{0.nit}/{0.njev}".format(found["bowl", "mine"])


@pytest.mark.parametrize("by", ["gradients", "calls", "steps", "time"])
def test_the_profile_is_dolan_and_mores(found, by):
    ax, costs = found.plot(by, ax=Figure().subplots()), np.array(list(found.costs(by).values()))
    assert np.isinf(costs[:, 2:]).all()
    for line, own in zip(ax.lines, costs[:, :2] / costs[:, :2].min(0), strict=True):
        taus, shares = line.get_data()
        np.testing.assert_array_equal(shares, [(own <= tau).sum() / 4 for tau in taus])


def test_compare_takes_the_problems_of_sif2jax_and_shows_a_bar(capsys):
    source = SimpleNamespace(
        name="DISC",
        objective=lambda x, args: x @ args,
        args=np.ones(2),
        y0=np.zeros(2),
        bounds=(np.array([-0.6, -np.inf]), np.full(2, np.inf)),
        constraint=lambda x: (None, 1 - x @ x),
    )
    found = cgjax.compare([source], ["L-BFGS"], tol=1e-8)
    np.testing.assert_allclose(found["DISC", "L-BFGS"].x, [-0.6, -0.8], atol=1e-7)
    assert "1/1" in capsys.readouterr().err


def test_a_mistake_in_the_call_of_compare_is_raised_at_once():
    problems = {"bowl": (bowl, X0)}
    with pytest.raises(ValueError, match="Did you mean 'cgm1'"):
        cgjax.compare(problems, ["cgm1x"])
    with pytest.raises(TypeError, match="'tool'"):
        cgjax.compare(problems, ["CG"], tool=1)
    with pytest.raises(TypeError, match="label"):
        cgjax.compare(problems, [Method(directions.dai_yuan)])
    with pytest.raises(TypeError, match="'bowl' must be"):
        cgjax.compare({"bowl": bowl}, ["CG"])
