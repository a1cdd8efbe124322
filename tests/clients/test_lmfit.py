"""A global fit of 62 named parameters has lmfit's values, errors, correlations and reduced χ²."""

import jax
import jax.numpy as jnp
import numpy as np

import cgjax
from tests.clients.importing import import_or_skip

lmfit = import_or_skip("lmfit")

T, CURVES = np.linspace(0, 5, 50), 20
TRUTH = {"slow": 0.4, "fast": 3.0} | {
    f"{name}{k:02}": value + k / 10
    for k in range(CURVES)
    for name, value in (("a", 1.0), ("b", 2.0), ("c", 0.1))
}
FIXED = ["c00", "c05", "a11", "b17"]
START = {name: value * (1 if name in FIXED else 1.2) for name, value in TRUTH.items()}


def model(p, xp):
    a, b, c = (xp.stack([p[f"{name}{k:02}"] for k in range(CURVES)])[:, None] for name in "abc")
    return a * xp.exp(-p["slow"] * T)[None] + b * xp.exp(-p["fast"] * T)[None] + c


def fit(data):
    bounds = {name: (START[name], START[name]) for name in FIXED}
    return cgjax.least_squares(
        lambda p: model(p, jnp) - data, START, bounds=bounds, covariance=True
    )


def test_alone_and_under_vmap():
    batch = model(TRUTH, np) + np.random.default_rng(0).normal(0, 0.02, (2, CURVES, 50))
    results = fit(batch[0]), jax.tree.map(lambda leaf: np.asarray(leaf)[1], jax.vmap(fit)(batch))
    for data, ours in zip(batch, results, strict=True):
        guess = {name: {"value": v, "vary": name not in FIXED} for name, v in sorted(START.items())}
        theirs = lmfit.minimize(
            lambda p, data=data: (model(p.valuesdict(), np) - data).ravel(),
            lmfit.create_params(**guess),
        )
        for name, parameter in theirs.params.items():
            expected = parameter.value, parameter.stderr or 0
            np.testing.assert_allclose((ours.x[name], ours.stderr[name]), expected, rtol=1e-4)
        varied = np.array([name not in FIXED for name in sorted(START)])
        pair = np.asarray(ours.cov)[varied][:, varied], theirs.covar
        correlations = [cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov))) for cov in pair]
        np.testing.assert_allclose(*correlations, atol=1e-4)
        (line,) = (line for line in ours.summary().splitlines() if line.startswith("reduced"))
        np.testing.assert_allclose(float(line.split()[-1]), theirs.redchi, rtol=1e-5)
