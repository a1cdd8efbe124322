"""What a plain call compiles, once another objective has been solved."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax


@pytest.fixture
def pieces():
    """A list that gains an entry whenever XLA compiles a piece of a solver."""
    names = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration") and "piece" in fun_name:
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


def bowl(bend):
    return lambda x: jnp.sum((x - 1) ** 2 + bend(x - 1) ** 2)


def stepwise(bend):
    solver = cgjax.solver(bowl(bend))
    return solver.result(solver.step(solver.init(np.zeros(3))))


def equations(bend):
    return lambda x: x - 1 + bend(x - 1)


def constrained(bend):
    row = {"type": "eq", "fun": lambda x: bend(x[0] - 1.5)}
    return cgjax.minimize(bowl(bend), np.ones(3), constraints=row)


@pytest.mark.parametrize(
    "solve",
    [
        lambda bend: cgjax.minimize(bowl(bend), np.zeros(3)),
        lambda bend: cgjax.minimize(bowl(bend), jax.device_put(np.zeros(3), jax.devices()[0])),
        lambda bend: cgjax.minimize(bowl(bend), np.zeros(3), method="Newton-CG"),
        lambda bend: cgjax.root(equations(bend), np.zeros(3)),
        lambda bend: cgjax.least_squares(equations(bend), np.zeros(3)),
        constrained,
        stepwise,
    ],
)
def test_a_new_objective_compiles_only_itself(solve, pieces):
    first = solve(jnp.tanh)
    pieces.clear()
    second = solve(lambda z: jnp.sinh(z) / jnp.cosh(z))
    np.testing.assert_allclose(second.x, first.x, atol=1e-6)
    assert not pieces


def test_data_of_another_length_compile_only_the_model(pieces):
    for length in (20, 21, 700):
        pieces.clear()
        t = np.linspace(1, 2, length)
        y = 2 * t + 1 + np.sin(50 * t) / 100
        popt, pcov = cgjax.curve_fit(lambda t, a, b: a * t + b, t, y, [1.5, 1.5])
        expected, covariance = np.polyfit(t, y, 1, cov=True)
        np.testing.assert_allclose(popt, expected, rtol=1e-10)
        np.testing.assert_allclose(pcov, covariance, rtol=1e-8)
        assert length == 20 or not pieces


PROGRAM = """
import sys, jax, jax.numpy as jnp, numpy as np, cgjax
assert "optax" not in sys.modules
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
bend = getattr(jnp, sys.argv[2])
assert cgjax.minimize(lambda x: jnp.sum(x**2 + bend(x)), np.ones(3)).success
"""


def test_the_persistent_cache_serves_another_objective_in_another_process(tmp_path):
    stored = []
    for name in ("sin", "tanh"):
        subprocess.run([sys.executable, "-c", PROGRAM, tmp_path, name], check=True)
        stored.append({path.name for path in tmp_path.glob("*piece*")})
    assert stored[0] and stored[0] == stored[1]
