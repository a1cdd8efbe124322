"""Linear maps that JAX can transpose: a linear solve, and masks that turn a tangent into NaN.

All rest on `lax.custom_linear_solve`, which needs help inside `jax.shard_map`. There JAX marks all
that the solve closes over as varying between devices, after it has traced the solve for values that
do not vary. So `linear_solve` marks its operands beforehand, and unmarks them inside the solve.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from cgjax.core import manual_axes
from cgjax.core.objective import conjugate
from cgjax.core.vectors import Operator, Vector


def linear_solve(
    multiply: Operator, b: Vector, solve: Operator, solve_transposed: Operator | None
) -> Vector:
    """`solve(b)`, which JAX differentiates and transposes as the inverse of `multiply`.

    `solve_transposed` is None if `solve` is its own adjoint.
    """
    if solve_transposed is None and any(map(jnp.iscomplexobj, b)):
        # JAX's transpose of a complex map is the conjugate of its adjoint.
        return linear_solve(multiply, b, solve, lambda v: conjugate(solve(conjugate(v))))
    if not jax.sharding.get_abstract_mesh().manual_axes:
        if solve_transposed is None:
            return jax.lax.custom_linear_solve(multiply, b, lambda _, v: solve(v), symmetric=True)
        return jax.lax.custom_linear_solve(
            multiply, b, lambda _, v: solve(v), lambda _, v: solve_transposed(v)
        )

    # Tracing the three functions exposes the arrays that they close over, so those can be marked.
    programs = [jax.make_jaxpr(f)(b) for f in (multiply, solve, solve_transposed or solve)]
    operands = jax.tree.leaves([b, [program.consts for program in programs]])
    axes = frozenset().union(*map(manual_axes.varying, operands))

    def mark(v: Any) -> Any:
        return manual_axes.vary(v, axes)

    def unmark(v: Any, like: Any = b) -> Any:
        return jax.tree.map(_from_first_device, v, like)

    def with_marked_constants(program: Any) -> Operator:
        marked = mark(program.consts)
        return lambda v: tuple(
            jax.core.eval_jaxpr(program.jaxpr, unmark(marked, program.consts), *v)
        )

    forward, inverse, inverse_transposed = map(with_marked_constants, programs)

    def transposed_solve(_: Operator, v: Vector) -> Vector:
        solution = inverse_transposed(jax.linear_transpose(mark, b)(v)[0])
        return jax.linear_transpose(unmark, v)(solution)[0]

    return unmark(
        jax.lax.custom_linear_solve(
            lambda v: mark(forward(unmark(v))),
            mark(b),
            lambda _, v: mark(inverse(unmark(v))),
            transposed_solve,
        )
    )


def nan_unless(valid: jax.Array, tangent: jax.Array) -> jax.Array:
    """`tangent` where `valid`, and NaN elsewhere.

    In reverse mode a zero cotangent stays zero, so an invalid output that is not used does no harm.
    """
    return linear_solve(
        lambda t: t,
        (tangent,),
        lambda t: (jnp.where(valid, t[0], jnp.nan),),
        lambda t: (jnp.where(valid | (t[0] == 0), t[0], jnp.nan),),
    )[0]


def depending_on(
    data: list[jax.Array], data_dot: list[jax.Array], valid: jax.Array, tangent: jax.Array
) -> jax.Array:
    """`nan_unless`, whose NaN reaches all of `data` in reverse mode and in higher derivatives.

    With `nan_unless` alone, the NaN would be lost wherever the tangent does not depend on the data,
    as at a kink. `data_dot` holds the tangents of `data`.
    """
    own_axes = manual_axes.varying(tangent) | manual_axes.varying(valid)

    def total(arrays: list[jax.Array]) -> jax.Array:
        result = jnp.zeros((), tangent.dtype)
        for array in arrays:
            part = jnp.sum(array.real + array.imag if jnp.iscomplexobj(array) else array)
            axes = tuple(sorted(manual_axes.varying(array) - own_axes))
            result += (jax.lax.psum(part, axes) if axes else part).astype(tangent.dtype)
        return result

    # This factor is 1, but none of its derivatives in the data vanishes.
    one = jnp.exp(
        total([jnp.where(jnp.isfinite(v), v - jax.lax.stop_gradient(v), 0) for v in data])
    )
    return nan_unless(valid, tangent + jnp.where(valid, 0, one * total(data_dot)))


@jax.custom_jvp
def without_derivative_unless(valid: jax.Array, value: jax.Array, data: list[Any]) -> jax.Array:
    """`value`, whose derivative in `data` is NaN wherever it is not `valid`."""
    return value


@functools.partial(without_derivative_unless.defjvp, symbolic_zeros=True)
def _nan_tangent_unless(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (valid, value, data), (_, dot, data_dot) = primals, tangents
    varied = [pair for pair in zip(data, data_dot, strict=True) if is_varied(pair[1])]
    dot = dot if is_varied(dot) else jnp.zeros_like(value)
    dot = depending_on([v for v, _ in varied], [t for _, t in varied], valid, dot)
    return without_derivative_unless(*primals), dot


def is_varied(tangent: Any) -> bool:
    """Whether this tangent belongs to something that is being differentiated."""
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


@jax.custom_jvp
def with_tangent_of(source: Any, x: Any) -> Any:
    """x, with the derivative of the nearby point `source` in place of its own."""
    return x


with_tangent_of.defjvp(lambda primals, tangents: (with_tangent_of(*primals), tangents[0]))


def _from_first_device(marked: jax.Array, like: Any) -> jax.Array:
    """The first device's copy, along the axes on which `like` does not vary."""
    axes = tuple(sorted(manual_axes.varying(marked) - manual_axes.varying(like)))
    if not axes:
        return marked
    own = jnp.where(jax.lax.axis_index(axes) == 0, marked, jnp.zeros_like(marked))
    return jax.lax.psum(own, axes).astype(marked.dtype)
