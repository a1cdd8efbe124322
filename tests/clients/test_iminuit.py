"""The errors of a likelihood are those of iminuit's Hesse."""

import jax
import jax.numpy as jnp
import numpy as np

import cgjax
from tests.clients.importing import import_or_skip

iminuit = import_or_skip("iminuit")

START = {"centre": 4.5, "rate": 0.6, "share": 0.5, "width": 0.7}


def likelihood(p, events, xp=jnp):
    """A peak on a falling background."""
    peak = xp.exp(-(((events - p["centre"]) / p["width"]) ** 2) / 2) / (
        p["width"] * (2 * np.pi) ** 0.5
    )
    background = p["rate"] * xp.exp(-p["rate"] * events)
    return -xp.sum(xp.log(p["share"] * peak + (1 - p["share"]) * background))


def fit(events):
    bounds = {"share": (0, 1), "width": (0.01, None), "rate": (0.01, None)}
    return cgjax.minimize(likelihood, START, (events,), bounds=bounds, covariance=True)


def test_alone_and_under_vmap():
    random = np.random.default_rng(0)
    batch = np.hstack([random.normal(5, 0.5, (2, 300)), random.exponential(2, (2, 700))])
    results = fit(batch[0]), jax.tree.map(lambda leaf: np.asarray(leaf)[1], jax.vmap(fit)(batch))
    for events, ours in zip(batch, results, strict=True):
        theirs = iminuit.Minuit(
            lambda p, events=events: likelihood(dict(zip(START, p, strict=True)), events, np),
            [1.01 * float(ours.x[name]) for name in START],
            name=list(START),
        )
        theirs.errordef, theirs.strategy, theirs.tol = theirs.LIKELIHOOD, 2, 1e-4
        theirs.migrad().hesse()
        np.testing.assert_allclose([ours.stderr[name] for name in START], theirs.errors, rtol=5e-4)
