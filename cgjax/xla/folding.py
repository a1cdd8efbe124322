"""The workaround "no folding": a solve that reads only constants compiles as fast as any other.

XLA can rewrite a loop so that it has thousands of inputs, as it does if f calls an ODE solver. If
all of them are constants, XLA then evaluates their tuple at compile time, which is very slow for so
wide a tuple. One input of the loop is therefore hidden from the compiler:

    before:  loop(x0, maxiter)
    after:   loop(x0, lax.optimization_barrier(maxiter))
"""

import jax

from cgjax.xla import switches


def hidden_until_run_time(value: jax.Array) -> jax.Array:
    """The same value, which XLA will not treat as a constant."""
    return jax.lax.optimization_barrier(value) if switches.is_on("no folding") else value
