"""∂g/∂x as an operator: the Hessian of a function to minimise, or the Jacobian of a residual."""

from typing import NamedTuple

import jax

from cgjax.core.objective import Objective
from cgjax.core.vectors import Operator, Vector
from cgjax.implicit.active_set import ActiveSet
from cgjax.linalg.equilibration import Scaling
from cgjax.linalg.refinement import System


class Jacobian(NamedTuple):
    """Products with the matrix, and with the user's approximation to its inverse."""

    multiply: Operator
    precondition: Operator | None
    symmetric: bool

    @classmethod
    def at(cls, objective: Objective, x: Vector, symmetric: bool) -> "Jacobian":
        """The Jacobian at x."""
        multiply = jax.linearize(lambda x: objective.evaluate(x).g, x)[1]
        return cls(multiply, objective.preconditioner_at(x), symmetric)

    def on(self, active: ActiveSet | None) -> "Jacobian":
        """Its restriction to the free unknowns."""
        if active is None:
            return self

        def restrict(operator: Operator) -> Operator:
            return lambda v: active.project(operator(active.project(v)))

        precondition = self.precondition and restrict(self.precondition)
        return Jacobian(restrict(self.multiply), precondition, self.symmetric)

    def system(self, scaling: Scaling) -> System:
        """What a linear solve takes."""
        return System(self.multiply, self.precondition, scaling, self.symmetric)

    def transposed(self, like: Vector) -> "Jacobian":
        """Its transpose, for vectors `like` this one."""
        precondition = self.precondition and _transpose_if_possible(self.precondition, like)
        return Jacobian(transpose(self.multiply, like), precondition, self.symmetric)


def transpose(operator: Operator, like: Vector) -> Operator:
    """The transpose of a linear function."""
    return lambda v: jax.linear_transpose(operator, like)(v)[0]


def _transpose_if_possible(precondition: Operator, like: Vector) -> Operator | None:
    """None for a preconditioner that JAX cannot transpose, such as a callback or an inner loop."""
    try:
        transposed = transpose(jax.linearize(precondition, like)[1], like)
        jax.eval_shape(transposed, like)
    except (ValueError, TypeError, NotImplementedError):
        return None
    return transposed
