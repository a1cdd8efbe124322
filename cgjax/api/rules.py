"""Tells JAX's own code in a traced program from the user's, and finds the rules attached to it.

A custom derivative or batching rule is Python code that runs after the trace has ended, so two
equal programs may have different rules. JAX's own rules read nothing but their arguments.
"""

import functools
import inspect
import os
import sys
from typing import Any

import jax
import jax.scipy.special
from jax.extend.core import subjaxprs

DERIVATIVE_RULES = ("custom_jvp_call", "custom_vjp_call")
BATCHING_RULES = ("custom_vmap_call",)

_JAX = os.path.dirname(jax.__file__) + os.sep
_SOURCE = os.path.dirname(jax.make_jaxpr.__code__.co_filename) + os.sep
# The parts of JAX whose rules never call a function of the user's.
_NUMERICAL = tuple(
    os.path.join(_SOURCE, *path.split("/"))
    for path in ("nn/", "numpy/", "scipy/", "third_party/", "lax/other.py", "lax/linalg.py")
)


def is_from_jax(jaxpr: Any) -> bool:
    """Whether this is the trace of one of JAX's numerical functions."""
    return _origin(jaxpr)[0].startswith(_SOURCE)


def is_builtin_primitive(value: Any) -> bool:
    """Whether this is one of the objects with `params` that stand for JAX's newer primitives."""
    file = getattr(sys.modules.get(type(value).__module__), "__file__", None) or ""
    return file.startswith(_NUMERICAL) and isinstance(getattr(value, "params", None), dict)


def body(equation: Any) -> Any:
    """The program that an equation with a custom rule runs when it is not transformed."""
    return equation.params.get("call_jaxpr", equation.params.get("call"))


def builtin_origin(equation: Any) -> tuple[str, int] | None:
    """The file and line that identify the equation's rule, if that is one of JAX's own."""
    rule = _origin(equation.params.get("jvp_jaxpr_fun"))
    if rule[0].startswith(_NUMERICAL):
        return rule
    # `defjvps` wraps JAX's rules and the user's alike, so only the function tells them apart.
    function = body(equation).jaxpr
    if rule[0].startswith(_JAX) and _origin(function) in _builtins() and not _has_rule(function):
        return _origin(function)
    return None


def _origin(traced: Any) -> tuple[str, int]:
    info = getattr(traced, "debug_info", None)
    return getattr(info, "func_filename", None) or "", getattr(info, "func_lineno", None) or 0


def _has_rule(jaxpr: Any) -> bool:
    names = (equation.primitive.name for equation in jaxpr.eqns)
    return any(name in DERIVATIVE_RULES for name in names) or any(map(_has_rule, subjaxprs(jaxpr)))


@functools.cache
def _builtins() -> frozenset[tuple[str, int]]:
    """Where JAX's public functions with a custom rule are defined, as `jax.nn.relu`."""
    members = (*vars(jax.nn).values(), *vars(jax.scipy.special).values())
    functions = (inspect.unwrap(v) for v in members if isinstance(v, jax.custom_jvp))
    return frozenset((f.__code__.co_filename, f.__code__.co_firstlineno) for f in functions)
