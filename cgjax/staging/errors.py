"""Explains the errors that tracing raises in the user's functions."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax


@contextlib.contextmanager
def explained(name: str, args: tuple[Any, ...], carried: bool = False) -> Iterator[None]:
    """Add the remedy to the errors that newcomers to JAX meet."""
    other = " For plain Python, pass cgjax.on_host(callback)." * (name == "callback")
    try:
        yield
    except StopIteration as error:
        if name != "callback":
            raise
        raise TypeError(f"A traced callback stops the solve by returning true.{other}") from error
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} passed a traced array to NumPy or SciPy. Use jax.numpy in place of numpy (and "
            "jnp.asarray on NumPy arrays indexed by it), or pass its gradient as jac to a call of "
            f"minimize outside jit and vmap, without has_aux or carry.{other}"
        ) from error
    except jax.errors.ConcretizationTypeError as error:
        raise TypeError(
            f"{name} needs the concrete value of a traced array, as `if`, float() and the math "
            "module do. Use jnp.where, jax.lax.cond and jax.numpy instead, and jax.debug.print or "
            f"jax.debug.callback to look at values.{other}"
        ) from error
    except TypeError as error:
        if "Tracer.__format__" in str(error):
            message = f"{name} formats a traced array. Use jax.debug.print.{other}"
            raise TypeError(message) from error
        if "positional argument" not in str(error):
            raise
        first = {"preconditioner": "x, g", "hessp": "x, v"}.get(name, "x") + ", carry" * carried
        usage = "callback(x)" if name == "callback" else f"{name}({first}, *args)"
        raise TypeError(
            f"{error}. Note that cgjax calls {usage}, and args holds {len(args)} item(s). "
            "Pass extra arguments as a tuple: args=(a, b)."
        ) from error


@contextlib.contextmanager
def differentiating() -> Iterator[None]:
    """Add the remedy to the errors of a function that has no gradient."""
    try:
        yield
    except ValueError as error:
        if "Reverse-mode differentiation does not work" in str(error):
            raise ValueError(f'{error} Or pass jac="forward", or your own jac.') from error
        if "callbacks do not support JVP" in str(error):
            raise ValueError(
                f"{error} Or pass the gradient as jac, and for Newton-CG also hessp."
            ) from error
        raise
