"""Nonlinear conjugate gradient solvers for JAX."""

from cgjax import directions, linesearch
from cgjax.api.minimize import minimize
from cgjax.api.root import root
from cgjax.core.result import Result
from cgjax.core.status import Status
from cgjax.methods import Method

__version__ = "0.1.0"

__all__ = ["Method", "Result", "Status", "directions", "linesearch", "minimize", "root"]
