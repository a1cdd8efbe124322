"""∂g/∂x as an operator: the Hessian of a function to minimise, or the Jacobian of a residual."""

import dataclasses

import jax
import jax.numpy as jnp

from cgjax.core import flat
from cgjax.core.objective import Objective, conjugate
from cgjax.core.space import Space
from cgjax.core.vectors import Operator, Vector
from cgjax.implicit import modes
from cgjax.implicit.active_set import ActiveSet
from cgjax.linalg.equilibration import Scaling, equilibrate
from cgjax.linalg.refinement import Matrix

# A Jacobian whose products JAX cannot compute is formed as a matrix, up to this many real unknowns.
MAX_DENSE = 2000


class Jacobian(Matrix):
    """The matrix ∂g/∂x, with the problem's preconditioner."""

    @classmethod
    def at(cls, objective: Objective, x: Vector, symmetric: bool) -> "Jacobian":
        """The Jacobian at x, without a preconditioner."""
        multiply = jax.linearize(lambda x: objective.evaluate(x).g, x)[1]
        if modes.is_reverse_only(multiply, x):
            multiply = _from_transpose(modes.transpose(multiply, x), x, symmetric)
        return cls(multiply, None, symmetric)

    def on(self, active: ActiveSet | None) -> "Jacobian":
        """The Jacobian with zeros in the rows and columns of the held unknowns."""
        if active is None:
            return self

        def restrict(operator: Operator) -> Operator:
            return lambda v: active.project(operator(active.project(v)))

        precondition = self.precondition and restrict(self.precondition)
        return dataclasses.replace(
            self, multiply=restrict(self.multiply), precondition=precondition
        )

    def scaling(self, space: Space, like: Vector) -> Scaling:
        """Scales that bring each row and column to a size near 1. Empty ones get the scale 0."""
        transposed = None if self.symmetric else modes.transpose(self.multiply, like)
        return equilibrate(space, self.multiply, transposed, like)

    def transposed(self, like: Vector) -> "Jacobian":
        """The transposed Jacobian, for vectors with the shapes and types of `like`."""
        precondition = self.precondition and _transposed_preconditioner(self.precondition, like)
        return Jacobian(modes.transpose(self.multiply, like), precondition, self.symmetric)


def _from_transpose(transposed: Operator, like: Vector, symmetric: bool) -> Operator:
    """Products with a matrix of which reverse mode gives only the transpose."""
    if symmetric and not any(map(jnp.iscomplexobj, like)):
        return transposed
    return modes.transpose_if_possible(transposed, like, like) or _dense(transposed, like)


def _dense(transposed: Operator, like: Vector) -> Operator:
    """Form the matrix row by row, as a real one of twice the size where x is complex."""
    space = Space.of(like)
    size = sum(part.size for part in flat.real_parts(like))
    if size > MAX_DENSE:
        raise ValueError(
            f"A jax.custom_vjp in fun has a backward rule that JAX cannot transpose, so the "
            f"Jacobian must be formed, which cgjax does for at most {MAX_DENSE} unknowns. "
            "Give the function a jax.custom_jvp rule instead."
        )

    def row(unit: jax.Array) -> jax.Array:
        return flat.flatten(space, conjugate(transposed(conjugate(flat.unflatten(unit, like)))))

    matrix = jax.lax.map(row, jnp.eye(size, dtype=space.dtype))
    return lambda v: flat.unflatten(flat.multiply(matrix, flat.flatten(space, v)), like)


def _transposed_preconditioner(precondition: Operator, like: Vector) -> Operator | None:
    """The transposed preconditioner, or None if JAX cannot transpose it, as with a callback."""
    try:
        linear = jax.linearize(precondition, like)[1]
    except (ValueError, TypeError, NotImplementedError):
        return None
    return modes.transpose_if_possible(linear, like, like)
