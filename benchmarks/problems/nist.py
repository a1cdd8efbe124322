"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets.

`nist.json` holds their data, starts and certified values, which are in the public domain. They are
the work of the National Institute of Standards and Technology, www.itl.nist.gov/div898/strd.
"""

import json
import pathlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import exp, pi


class Regression(NamedTuple):
    """A model `f(x, *b)` with its data, two starts, and the certified b and standard errors."""

    model: Callable[..., Any]
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray


def _rational(x: Any, *b: Any) -> Any:
    above, below = b[: len(b) // 2 + 1], b[len(b) // 2 + 1 :]
    return jnp.polyval(jnp.stack(above[::-1]), x) / (1 + x * jnp.polyval(jnp.stack(below[::-1]), x))


def _exponentials(x: Any, *b: Any) -> Any:
    return sum(height * exp(-rate * x) for height, rate in zip(b[::2], b[1::2], strict=True))


def _gaussians(x: Any, *b: Any) -> Any:
    peaks = (b[k] * exp(-((x - b[k + 1]) ** 2) / b[k + 2] ** 2) for k in (2, 5))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def _cycles(x: Any, *b: Any) -> Any:
    waves = (12, b[1], b[2]), b[3:6], b[6:9]
    return b[0] + sum(
        c * jnp.cos(2 * pi * x / t) + s * jnp.sin(2 * pi * x / t) for t, c, s in waves
    )


MODELS: dict[str, Callable[..., Any]] = {
    "Bennett5": lambda x, a, b, c: a * (b + x) ** (-1 / c),
    **dict.fromkeys(("BoxBOD", "Misra1a"), lambda x, a, b: a * (1 - exp(-b * x))),
    **dict.fromkeys(("Chwirut1", "Chwirut2"), lambda x, a, b, c: exp(-a * x) / (b + c * x)),
    "DanWood": lambda x, a, b: a * x**b,
    "ENSO": _cycles,
    "Eckerle4": lambda x, a, b, c: a / b * exp(-0.5 * ((x - c) / b) ** 2),
    **dict.fromkeys(("Gauss1", "Gauss2", "Gauss3"), _gaussians),
    **dict.fromkeys(("Hahn1", "Kirby2", "Thurber"), _rational),
    **dict.fromkeys(("Lanczos1", "Lanczos2", "Lanczos3"), _exponentials),
    "MGH09": lambda x, a, b, c, d: a * (x**2 + x * b) / (x**2 + x * c + d),
    "MGH10": lambda x, a, b, c: a * exp(b / (x + c)),
    "MGH17": lambda x, a, b, c, d, e: a + b * exp(-x * d) + c * exp(-x * e),
    "Misra1b": lambda x, a, b: a * (1 - (1 + b * x / 2) ** -2),
    "Misra1c": lambda x, a, b: a * (1 - (1 + 2 * b * x) ** -0.5),
    "Misra1d": lambda x, a, b: a * b * x / (1 + b * x),
    "Nelson": lambda x, a, b, c: a - b * x[0] * exp(-c * x[1]),
    "Rat42": lambda x, a, b, c: a / (1 + exp(b - c * x)),
    "Rat43": lambda x, a, b, c, d: a / (1 + exp(b - c * x)) ** (1 / d),
    "Roszman1": lambda x, a, b, c, d: a - b * x - jnp.arctan(c / (x - d)) / pi,
}


def regressions() -> dict[str, Regression]:
    """All of them by name. Nelson's model is for the logarithm of its data."""
    found = {}
    for name, fields in json.loads(pathlib.Path(__file__).with_suffix(".json").read_text()).items():
        own = Regression(MODELS[name], **{key: np.array(value) for key, value in fields.items()})
        found[name] = own._replace(y=np.log(own.y)) if name == "Nelson" else own
    return found
