"""The optax transformation inside Optimistix."""

import jax.numpy as jnp
import numpy as np

import cgjax
from tests.clients.importing import import_or_skip
from tests.problems import ROSENBROCK_START, rosenbrock

optimistix = import_or_skip("optimistix")


def test_nonlinear_cg_as_an_optax_minimiser(default_promotion):
    solver = optimistix.OptaxMinimiser(cgjax.nonlinear_cg(), rtol=1e-9, atol=1e-9)
    solution = optimistix.minimise(
        lambda x, _: rosenbrock(x), solver, jnp.asarray(ROSENBROCK_START)
    )
    np.testing.assert_allclose(solution.value, 1, atol=1e-6)
