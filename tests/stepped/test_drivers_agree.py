"""A plain call and the same call under `jit` are one solver, up to rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
from benchmarks.problems import rough
from cgjax import Status

# Rounding decides how a solve ends if its minimum is on a kink or an edge, so those are left out.
SMOOTH = {name: family for name, family in rough.FAMILIES.items() if family.smooth}
LANDSCAPES = [
    lambda x: jnp.sum(jnp.cosh(jnp.cumsum(x) - 1)),
    lambda x: jnp.sum((x - 0.2) ** 2 - 0.01 * jnp.log(x)),
    lambda x: jnp.where((x > 0).all(), jnp.sum(jnp.cumsum(x - 0.1) ** 2), 1e10),
    lambda x: jnp.sum(jnp.exp(60 * x) - 120 * x),
    lambda x: jnp.sum((x[1:] - x[0]) ** 2) - jnp.exp(x[2]),
    lambda x: jnp.sum(jnp.sqrt(-x)),
]


def both(solve, cases):
    compiled = jax.jit(solve)
    return [(solve(*case), compiled(*case)) for case in cases]


def assert_agree(pairs, tolerance):
    for stepped, compiled in pairs:
        assert stepped.status == compiled.status
        if stepped.success:
            size = np.abs(compiled.x).max()
            np.testing.assert_allclose(stepped.x, compiled.x, atol=tolerance * size)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-7), (np.float32, 1e-3)])
def test_on_rough_problems(dtype, tolerance, default_promotion):
    rng, cases = np.random.default_rng(0), []
    for name, family in SMOOTH.items():
        starts, instances, _ = rough.draw(rng, family, 2, 3, dtype)  # These are plain and scaled.
        index = np.int32(list(rough.FAMILIES).index(name))
        cases += [(starts[i], jax.tree.map(lambda v, i=i: v[i], instances), index) for i in (0, 1)]
    objective = jax.jit(rough.objective)
    pairs = both(lambda x0, *args: cgjax.minimize(objective, x0, args), cases)
    assert sum(bool(stepped.success) for stepped, _ in pairs) >= 0.9 * len(pairs)
    assert_agree(pairs, tolerance)


@pytest.mark.parametrize(
    "keywords",
    [
        {"method": "CG", "bounds": (-50, 50)},
        {"method": "hager-zhang", "tol": 1e-7},
        {"method": "Newton-CG", "tol": 1e-7},
        {"constraints": {"type": "ineq", "fun": lambda x: 9 - x @ x}},
    ],
)
def test_where_values_overflow_or_are_undefined(keywords):
    def solve(x0, index):
        return cgjax.minimize(lambda x: jax.lax.switch(index, LANDSCAPES, x), x0, **keywords)

    starts = np.random.default_rng(1).uniform(0.1, 0.8, (len(LANDSCAPES), 3))
    pairs = both(solve, zip(starts, np.arange(len(starts)), strict=True))
    assert pairs[0][0].success and pairs[-1][0].status == Status.NON_FINITE
    assert_agree(pairs, 1e-5)


def test_fits_with_their_covariance():
    t, rng = np.linspace(0, 4, 30), np.random.default_rng(2)

    def fit(y, p0):
        return cgjax.curve_fit(lambda t, a, b: a * jnp.exp(-b * t), t, y, p0, full_output=True)

    y = 10.0 ** rng.uniform(-9, 9, (6, 1)) * (np.exp(-t) + rng.normal(0, 0.01, (6, 30)))
    pairs = both(fit, [(row, np.ones(2)) for row in y])
    for stepped, compiled in pairs:
        assert stepped[2].success and compiled[2].success
        np.testing.assert_allclose(stepped[0], compiled[0], rtol=1e-8)
        np.testing.assert_allclose(stepped[1], compiled[1], rtol=1e-6)


def test_roots_and_their_absence():
    def solve(x0, level):
        return cgjax.root(lambda x: jnp.tanh(x) + x[::-1] ** 2 / (9 + x @ x) - level, x0)

    pairs = both(solve, [(np.array([0.1, 2.0, -1.0]), level) for level in (0.5, -0.3, 3.0)])
    assert [bool(stepped.success) for stepped, _ in pairs] == [True, True, False]
    assert_agree(pairs, 1e-9)
