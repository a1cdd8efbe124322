"""`MultistartResult.distinct`, on functions whose minima are known."""

import jax.numpy as jnp
import numpy as np
import pytest

import cgjax


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def camel(p):
    x, y = p
    return (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + 4 * (y**2 - 1) * y**2


HALF_OF_CAMEL = np.array([[0.0898, -0.7127], [1.7036, -0.7961], [1.6071, 0.5687]])
MINIMA = {
    himmelblau: [[3, 2], [-2.8051, 3.1313], [-3.7793, -3.2832], [3.5844, -1.8481]],
    camel: [*HALF_OF_CAMEL, *-HALF_OF_CAMEL],
}
STARTS = np.random.default_rng(0).uniform(-3, 3, (500, 2))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("fun", MINIMA)
def test_the_known_minima(fun, dtype):
    found = cgjax.multistart(fun, STARTS.astype(dtype))
    minima, counts = found.distinct()
    np.testing.assert_allclose(sorted(minima.x.tolist()), sorted(map(list, MINIMA[fun])), atol=2e-4)
    assert minima.success.all() and (np.diff(minima.fun) >= 0).all()
    reached = np.asarray(found.all.x)[np.asarray(found.all.success)]
    assert counts.tolist() == [(abs(reached - x).max(1) < 0.1).sum() for x in np.asarray(minima.x)]
    if fun is camel:
        halved, _ = found.distinct(key=jnp.abs)
        np.testing.assert_allclose(halved.fun, [-1.0316, -0.2155, 2.1043], atol=1e-4)


def test_each_unknown_has_its_own_scale_and_failures_are_left_out():
    def wells(p):
        return ((p["tiny"] * 1e6) ** 2 - 1) ** 2 + p["zero"] ** 2 + (p["year"] - 2000) ** 2

    starts = {"tiny": STARTS[:40, 0] * 1e-6, "zero": STARTS[:40, 1], "year": np.full(40, 1999.0)}
    starts["zero"] = np.where(np.arange(40) == 3, np.nan, starts["zero"])
    minima, counts = cgjax.multistart(wells, starts).distinct()
    np.testing.assert_allclose(np.sort(minima.x["tiny"]), [-1e-6, 1e-6])
    assert counts.sum() == 39
    minima, counts = cgjax.multistart(wells, starts, maxiter=0).distinct()
    assert minima.fun.shape == counts.shape == (0,)
