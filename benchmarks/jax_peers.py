"""The JAX solvers as jittable functions with one stopping test, ‖g‖∞ ≤ tol.

Each takes `fun(x)`, a start, the tolerance and a limit on iterations, and returns its last point.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

import cgjax

Loss = Callable[[Any], jax.Array]


def largest(tree: Any) -> jax.Array:
    """‖tree‖∞."""
    return functools.reduce(jnp.maximum, (jnp.max(jnp.abs(v)) for v in jax.tree.leaves(tree)))


def cgjax_minimize(fun: Loss, x0: Any, tol: float, maxiter: int, **keywords: Any) -> Any:
    """`cgjax.minimize`."""
    return cgjax.minimize(fun, x0, tol=tol, maxiter=maxiter, **keywords).x


def optax_loop(
    fun: Loss, x0: Any, tol: float, maxiter: int, optimizer: Callable[[], Any] = optax.lbfgs
) -> Any:
    """The loop of optax's L-BFGS guide."""
    opt, value_and_grad = optimizer(), optax.value_and_grad_from_state(fun)

    def step(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(x, updates), state

    def going(carry: tuple[Any, Any]) -> jax.Array:
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < maxiter) & (largest(grad) > tol))

    return jax.lax.while_loop(going, step, (x0, opt.init(x0)))[0]


def jaxopt_loop(name: str, fun: Loss, x0: Any, tol: float, maxiter: int) -> Any:
    """JAXopt's `LBFGS` or `NonlinearCG`, stepped by hand as its own test uses the 2-norm."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # it is no longer maintained
        import jaxopt

    solver = getattr(jaxopt, name)(fun)
    return jax.lax.while_loop(
        lambda carry: (carry[1].iter_num < maxiter) & (largest(carry[1].grad) > tol),
        lambda carry: tuple(solver.update(*carry)),
        (x0, solver.init_state(x0)),
    )[0]


def optimistix_loop(name: str, fun: Loss, x0: Any, tol: float, maxiter: int) -> Any:
    """Optimistix's `LBFGS` or `NonlinearCG`, stepped by hand as its own test is on step size.

    One of its steps is one trial of the line search, so it is given three times as many.
    """
    import equinox
    import optimistix

    solver = getattr(optimistix, name)(rtol=0.0, atol=0.0)
    call = {"fn": lambda x, _: (fun(x), None), "args": None, "options": {}, "tags": frozenset()}
    first = solver.init(y=x0, f_struct=jax.eval_shape(fun, x0), aux_struct=None, **call)
    arrays, static = equinox.partition(first, equinox.is_array)

    def step(carry: tuple[Any, Any, jax.Array]) -> tuple[Any, Any, jax.Array]:
        x, state, _ = solver.step(y=carry[0], state=equinox.combine(carry[1], static), **call)
        return x, equinox.filter(state, equinox.is_array), carry[2] + 1

    def going(carry: tuple[Any, Any, jax.Array]) -> jax.Array:
        return (carry[2] == 0) | ((carry[2] < 3 * maxiter) & (largest(carry[1].f_info.grad) > tol))

    return jax.lax.while_loop(going, step, (x0, arrays, jnp.int32(0)))[0]


SOLVERS: dict[str, Callable[..., Any]] = {
    "cgjax, memory 0": functools.partial(cgjax_minimize, memory=0),
    "optax.lbfgs": optax_loop,
    "JAXopt LBFGS": functools.partial(jaxopt_loop, "LBFGS"),
    "JAXopt CG": functools.partial(jaxopt_loop, "NonlinearCG"),
    "Optimistix LBFGS": functools.partial(optimistix_loop, "LBFGS"),
    "Optimistix CG": functools.partial(optimistix_loop, "NonlinearCG"),
}
