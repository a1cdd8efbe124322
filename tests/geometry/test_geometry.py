"""What the loop relies on in every geometry, without the loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cgjax.core.box import Box
from cgjax.core.objective import Evaluation
from cgjax.core.space import Space
from cgjax.geometry.bounded import Bounded
from cgjax.geometry.euclidean import Euclidean
from cgjax.geometry.orthant import Orthant

X = (jnp.array([-1.0, 1.0, 0.0, 0.0, 0.5, -0.25]),)
TARGET = np.array([-3.0, -2.0, 0.1, 4.0, -2.0, -0.5])
SPACE, WEIGHT = Space.of(X), 0.4
BOX = Bounded(SPACE, Box((jnp.full(6, -1.0),), (jnp.ones(6),)))
SHRUNK = np.sign(TARGET) * np.maximum(np.abs(TARGET) - WEIGHT, 0)
GEOMETRIES = {
    "free": (Euclidean(), TARGET),
    "box": (BOX, TARGET.clip(-1, 1)),
    "orthant": (Orthant(SPACE, (jnp.full(6, WEIGHT),), Euclidean()), SHRUNK),
    "orthant in a box": (Orthant(SPACE, (jnp.full(6, WEIGHT),), BOX), SHRUNK.clip(-1, 1)),
}


def read(geometry, x):
    value, g = jax.value_and_grad(lambda x: jnp.sum((x[0] - TARGET) ** 2) / 2)(x)
    return geometry.read(x, Evaluation(value, g, []))


def steepest(geometry):
    g = read(geometry, X).g
    face = geometry.face(X, g)
    return face.feasible((-face.gradient(g)[0],))


@pytest.mark.parametrize("name", GEOMETRIES)
def test_residual_vanishes_at_the_solution_alone(name):
    geometry, solution = GEOMETRIES[name]
    for x, vanishes in (((jnp.asarray(solution),), True), (X, False)):
        residual = geometry.stationarity(x, read(geometry, x).g)[0]
        assert (np.abs(residual).max() < 1e-15) == vanishes


@pytest.mark.parametrize("name", GEOMETRIES)
@pytest.mark.parametrize("alpha", [0.01, 0.3, 2.1])
def test_slope_is_that_of_f_along_the_path(name, alpha):
    geometry = GEOMETRIES[name][0]
    d = steepest(geometry)
    near, to, far = (geometry.retract(X, ((alpha + h) * d[0],)) for h in (-1e-6, 0, 1e-6))
    slope = geometry.slope_terms(X, d, jnp.asarray(alpha), to, read(geometry, to).g)[0].sum()
    rise = read(geometry, far).value - read(geometry, near).value
    assert slope == pytest.approx(float(rise) / 2e-6, rel=1e-6, abs=1e-8)
    np.testing.assert_array_equal(geometry.project(to), to)


@pytest.mark.parametrize("name", [name for name in GEOMETRIES if name != "free"])
def test_path_is_straight_up_to_its_first_kink(name):
    geometry = GEOMETRIES[name][0]
    (d,) = steepest(geometry)
    kink = geometry.first_kink(X, (d,))
    for alpha, straight in ((0.99 * kink, True), (1.01 * kink, False)):
        assert np.allclose(geometry.retract(X, (alpha * d,))[0], X[0] + alpha * d) == straight
