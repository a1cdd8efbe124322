"""A linear solve by Lineax inside an objective."""

import jax.numpy as jnp
import numpy as np

import cgjax
from tests.clients.importing import import_or_skip

lineax = import_or_skip("lineax")


def test_an_objective_that_calls_lineax_compiles_once(compilations, default_promotion):
    def fun(x, b):
        matrix = lineax.MatrixLinearOperator(jnp.diag(1 + x**2))
        return jnp.sum((lineax.linear_solve(matrix, b).value - 1) ** 2)

    for index, b in enumerate((2.0, 5.0)):
        compilations.clear()
        result = cgjax.minimize(fun, np.full(2, 0.8), np.full(2, b), method="fr", tol=1e-5)
        assert result.success
        assert bool(compilations) == (index == 0)
        np.testing.assert_allclose(np.abs(result.x), np.sqrt(b - 1), rtol=1e-3)
