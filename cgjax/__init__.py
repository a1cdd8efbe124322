"""Nonlinear conjugate gradient, quasi-Newton and least-squares solvers for JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from cgjax import directions, linesearch, manifolds
from cgjax.api.curve_fit import curve_fit
from cgjax.api.least_squares import least_squares
from cgjax.api.minimize import minimize
from cgjax.api.on_host import on_host
from cgjax.core.result import Result
from cgjax.core.status import Status
from cgjax.methods import Method

if TYPE_CHECKING:
    from cgjax.api.compare import compare
    from cgjax.api.multistart import multistart
    from cgjax.api.optax_direction import scale_by_conjugate_gradient
    from cgjax.api.optax_solver import nonlinear_cg
    from cgjax.api.plotting import plot_convergence
    from cgjax.api.restoring import restore_state
    from cgjax.api.root import root
    from cgjax.api.scipy_method import scipy_method
    from cgjax.api.stepping import solver

__version__ = "0.4.0"

__all__ = [
    "Method",
    "Result",
    "Status",
    "compare",
    "curve_fit",
    "directions",
    "least_squares",
    "linesearch",
    "manifolds",
    "minimize",
    "multistart",
    "nonlinear_cg",
    "on_host",
    "plot_convergence",
    "restore_state",
    "root",
    "scale_by_conjugate_gradient",
    "scipy_method",
    "solver",
]

# These modules, and optax with them, are imported when their names are first used.
_MODULES = {
    "compare": "compare",
    "multistart": "multistart",
    "nonlinear_cg": "optax_solver",
    "plot_convergence": "plotting",
    "restore_state": "restoring",
    "root": "root",
    "scale_by_conjugate_gradient": "optax_direction",
    "scipy_method": "scipy_method",
    "solver": "stepping",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'cgjax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"cgjax.api.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*globals(), *_MODULES]
