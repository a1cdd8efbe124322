"""The certificate on points whose nature is known, and the solves that rest on it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
from cgjax import Status
from cgjax.core.objective import Iterate, Objective
from cgjax.core.problem import Limits, Problem, Settings
from cgjax.core.space import Space
from cgjax.geometry.euclidean import Euclidean
from cgjax.termination.certificate import Answer, Certificate
from cgjax.termination.probe import Question

X = np.array([1.0, -2.0, 3.0])


@functools.cache
def certificate():
    x0 = (jnp.asarray(X),)
    limits = Limits(None, np.int32(100))
    problem = Problem(x0, limits, None, None, Space.of(x0), Settings(), Objective(None))
    made = Certificate(problem, Euclidean(), judges=True)
    return made.init(x0), jax.jit(made.advance)


def examined(fun, x, noise=None, is_stuck=False):
    """The answer about x, and the probes that it took."""

    def evaluated(x):
        value, g = jax.value_and_grad(fun)(jnp.asarray(x))
        return Iterate((jnp.asarray(x),), (g,), value, abs(g).max(), [], np.False_)

    (inquiry, advance), centre, probes = certificate(), evaluated(x), []
    seen, answer = centre, Answer.PENDING
    while answer == Answer.PENDING:
        question = Question(
            begins=np.bool_(not probes),
            accuracy=np.float64(np.inf if is_stuck else 1e-12),
            is_blocked=np.False_,
            is_stuck=np.bool_(is_stuck),
            noise=np.float64(noise or 1e-14 * abs(centre.value)),
            x0_max=np.float64(3),
            seed=np.int32(len(probes)),
        )
        inquiry, answer, (point,) = advance(inquiry, centre, seen, question)
        probes.append(seen := evaluated(point))
    return Answer(int(answer)), probes[:-1]


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_the_error_of_each_unknown_is_bounded_at_any_scale(scale):
    def fun(x):
        return scale * jnp.sum(jnp.array([1e6, 1, 1e-6]) * (x - X) ** 2)

    answer, probes = examined(fun, X * (1 + 1e-13))
    assert answer == Answer.MINIMUM and len(probes) <= 3
    for error in 1e-9 * np.eye(3):
        answer, probes = examined(fun, X * (1 + 1e-13 + error))
        assert answer == Answer.NONE and len(probes) == 1


def test_noise_is_told_from_a_kink():
    def noisy(x):  # in f and in g, by far more than a change of x by rounding explains
        error = 1e-5 * jnp.sin(1e14 * jax.lax.stop_gradient(x) + 1)
        return jnp.sum((x - X) ** 2 + error * x)

    def kinked(x):
        return jnp.sum(jnp.abs(x - X)) + jnp.sum(x)

    assert examined(noisy, X, noise=1e-4)[0] != Answer.MINIMUM
    assert examined(noisy, X, noise=1e-4, is_stuck=True)[0] == Answer.MINIMUM
    assert examined(noisy, X + 0.1, noise=1e-4, is_stuck=True)[0] == Answer.LOWER
    for noise in (None, 1e-7, 0.5):
        assert examined(kinked, X * (1 + 1e-13), noise, is_stuck=True)[0] != Answer.MINIMUM


@pytest.mark.parametrize("outside", [np.nan, np.inf, 1e10])
@pytest.mark.parametrize("slope", [0, 1e7])
def test_a_probe_beyond_the_edge_shows_nothing(outside, slope):
    """f falls towards an edge, beyond which it is flat or has a slope of its own."""

    def fun(x):
        return jnp.where(x[0] > X[0], outside + slope * jnp.sum(x - X), -jnp.sum(x))

    assert examined(fun, X, is_stuck=True)[0] != Answer.MINIMUM


@pytest.mark.parametrize("gap", [0, 1e-9, 3e-7, 1e-6, 2e-6])
def test_a_steep_wall_is_not_taken_for_curvature(gap):
    """f falls towards an oblique wall at this distance, and could go on falling along it."""

    def fun(x):
        return -x[0] + 1e12 * jnp.maximum(jnp.sum(x - X) - gap, 0)

    assert examined(fun, X, is_stuck=True)[0] != Answer.MINIMUM


@pytest.mark.parametrize("share", [0.492, 0.499, 0.501, 0.508])
@pytest.mark.parametrize("shortening", [1, 10])
def test_a_wall_about_halfway_along_a_probe_is_not_taken_for_a_parabola(share, shortening):
    """f rises there by half of what its slope at the end suggests, just as a parabola does."""
    ((probe,), *_) = examined(lambda x: -jnp.sum(x), X)[1][0]
    gap = share * jnp.sum(probe - X) / shortening

    def fun(x):
        # f does not show its slope at this scale, so the probes on the other side tell nothing.
        slope = jnp.sum(jax.lax.stop_gradient(x) - x)
        return slope + 1e12 * jnp.maximum(jnp.sum(x - X) - gap, 0)

    assert examined(fun, X)[0] != Answer.MINIMUM


def test_a_slope_along_a_narrow_valley_is_found():
    """Across the valley, g is a hundred times as large as along it, and only rounding."""

    def fun(x):
        return 1 + x[0] - x[1] + 1e15 * (jnp.sum(x - X) + 5e-14) ** 2

    answer, probes = examined(fun, X)
    assert answer == Answer.LOWER
    assert min(probe.value for probe in probes) < fun(X) - 1e-3


LANDSCAPES = {
    "ring": lambda x, c: x[0] + c * (x @ x - 1) ** 2,
    "hill": lambda x, c: jnp.sum(x**4 - x**2),
    "saddle": lambda x, c: x[0] ** 2 - x[1] ** 2 + x[1] ** 4 + c,
    "oblique saddle": lambda x, c: x[0] * x[1] + (x @ x) ** 2 + c,
    "waves": lambda x, c: jnp.sum(jnp.cos(x)),
    "well": lambda x, c: c - jnp.exp(-x @ x),
    "hinge": lambda x, c: jnp.sum(jnp.maximum(1 - x, 0) ** 2),
    "quartic": lambda x, c: jnp.sum((x - c) ** 4),
    "trough": lambda x, c: (x[0] - x[1]) ** 2 + c,
    "asymptote": lambda x, c: (x[0] - 1) ** 2 + jnp.exp(-x[1]) + c,
    "cancelling": lambda x, c: 1 - jnp.cos(x[0]) + (x[1] ** 2 - 2 * c * x[1] + c**2),
    "huge unit": lambda x, c: (x[0] / c - 2) ** 2 + (x[1] - 2) ** 2,
    "narrow peak": lambda x, c: -jnp.exp(-(((x[0] - c) / 0.1) ** 2)) + (x[1] - 1) ** 2,
}


def solved(name, x0, c, dtype):
    def landscape(x, index, c):
        return jax.lax.switch(index, list(LANDSCAPES.values()), x, c)

    return cgjax.minimize(landscape, np.array(x0, dtype), (list(LANDSCAPES).index(name), dtype(c)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("name", "x0", "c", "least"),
    [
        ("ring", (1.1, 0.1), 1e6, -1),
        ("hill", (0, 0), 0, -0.5),
        ("saddle", (0, 0), 0, -0.25),
        ("saddle", (1, 0), 1, 0.75),
        ("oblique saddle", (0, 0), 1, 15 / 16),
        ("oblique saddle", (1, 1), 1, 15 / 16),
        ("waves", (0, 0), 0, -2),
        ("waves", (0, 1), 0, -2),
        ("well", (4, 1), 1, 0),
        ("hinge", (0, 0), 0, 0),
        ("hinge", (3, 3), 0, 0),
        ("quartic", (0.3, 1), 2, 0),
        ("trough", (0, 1), 1, 1),
        ("asymptote", (0, 0), 1, 1),
        ("cancelling", (0, 3), 3, 0),
        ("cancelling", (1, 0), 0.7, 0),
        ("huge unit", (0, 0), 1e6, 0),
        ("huge unit", (1, 1), 1e9, 0),
        ("narrow peak", (656.3, 0), 656.28, -1),
    ],
)
def test_a_solve_ends_at_a_minimum(name, x0, c, least, dtype):
    result = solved(name, x0, c, dtype)
    assert result.success
    # Within 1e-3 of the ring's least f, a straight move gains little more than float32's noise.
    is_coarse = name == "ring" and dtype == np.float32
    assert result.fun == pytest.approx(least, abs=1e-3 if is_coarse else 1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("c", [0, 1])
def test_a_gradient_that_has_underflowed_is_no_success(c, dtype):
    assert solved("well", (30, 1), c, dtype).status == Status.PRECISION_LOSS


def test_polynomial_regressions_in_float32_seldom_succeed_on_the_floor_of_a_valley():
    """A few do, where the minimum is so far along it that nothing nearby is clearly lower."""
    rng = np.random.default_rng(0)
    t = np.linspace(0, rng.uniform(1, 3, 100), 30, axis=1)
    matrices = np.float32(t[..., None] ** np.arange(8))
    y = np.float32(10 * np.sin(3 * t) + rng.normal(0, 0.1, t.shape))

    def fit(matrix, y):
        return cgjax.minimize(lambda c: jnp.sum((matrix @ c - y) ** 2), np.ones(8, np.float32))

    result, exact = jax.jit(jax.vmap(fit))(matrices, y), np.float64(matrices)
    best = (np.linalg.pinv(exact) @ y[..., None])[..., 0]
    costs = [np.sum((np.einsum("kij,kj->ki", exact, c) - y) ** 2, 1) for c in (result.x, best)]
    is_solved = costs[0] < 1.05 * costs[1]
    assert is_solved.mean() >= 0.6 and np.mean(result.success & ~is_solved) <= 0.12
    assert set(result.status.tolist()) == {Status.CONVERGED, Status.PRECISION_LOSS}


def test_a_maximum_at_a_bound_is_left():
    result = cgjax.minimize(
        lambda x: jnp.sum(x**4 - 2 * x**2), [0.0, 0.0], bounds=[(0, 2), (-2, 0)]
    )
    assert result.success
    np.testing.assert_allclose(result.x, [1, -1])


def test_a_move_to_a_lower_probe_is_shown_as_a_step():
    points = []
    callback = cgjax.on_host(lambda x: points.append(np.array(x)))
    result = cgjax.minimize(LANDSCAPES["hill"], np.zeros(2), 0, callback=callback, history=True)
    assert result.success and len(points) == result.nit
    values = [LANDSCAPES["hill"](x, 0) for x in points]
    np.testing.assert_allclose(result.history.fun, [0, *values])
    assert values[0] < 0


def test_the_message_says_what_was_shown():
    assert "nothing nearby is clearly lower" in solved("trough", (0, 1), 1, np.float64).message
    assert "tol" in cgjax.minimize(lambda x: (x - 1) ** 2, 0.0, tol=1e-3).message
