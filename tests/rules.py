"""Applies direction rules to NumPy vectors, outside the solver."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np

from cgjax.directions import Combination, InnerProducts


def dot(u, v):
    return (u * v).sum(-1)


def step_of(g, gprev, d, alpha, yprev=None, dprev=None):
    """The vectors of a step. Leading axes hold separate samples."""
    alpha = np.asarray(alpha)
    return SimpleNamespace(
        g=g,
        gprev=gprev,
        y=g - gprev,
        d=d,
        s=alpha[..., None] * d,
        alpha=alpha,
        yprev=d if yprev is None else yprev,
        dprev=d if dprev is None else dprev,
    )


def products(v, steps=2, quadratic_steps=0):
    return InnerProducts(
        lambda a, b: jnp.asarray(dot(getattr(v, a), getattr(v, b))),
        jnp.asarray(v.alpha),
        jnp.int32(steps),
        jnp.int32(quadratic_steps),
        v.g.shape[-1],
    )


def new_direction(rule, v, steps=2):
    answer = rule(products(v, steps))
    terms = answer.terms if isinstance(answer, Combination) else {"g": -1.0, "d": answer}
    return sum(np.asarray(weight)[..., None] * getattr(v, name) for name, weight in terms.items())
