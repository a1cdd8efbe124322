"""A single Krylov solve, damped so that a singular matrix does not blow up its answer."""

from cgjax.core import vectors
from cgjax.core.space import Space
from cgjax.core.vectors import Number, Operator, Vector, choose
from cgjax.linalg.equilibration import reciprocal, weigh
from cgjax.linalg.refinement import System


def damping(space: Space) -> float:
    """The shift of the scaled matrix. It is below any eigenvalue that counts as invertible."""
    return space.eps**0.75


def operator(space: Space, system: System) -> Operator:
    """The product with the matrix that `solve` inverts. Only a symmetric one is shifted."""
    if not system.symmetric:
        return system.multiply
    units = reciprocal(system.scaling.rows)
    return lambda v: vectors.add_scaled(
        system.multiply(v), damping(space), weigh(units, weigh(units, v))
    )


def solve(space: Space, system: System, b: Vector, tolerance: Number) -> Vector:
    """Solve until the scaled residual has fallen to the fraction `tolerance` of its length."""
    scaled_b = weigh(system.scaling.rows, b)
    length = space.length(scaled_b)
    nonzero = length > 0
    # The solve is for a right-hand side of length 1, so that no square overflows or vanishes.
    unit = choose(nonzero, vectors.scale(1 / length, scaled_b), vectors.zeros_like(b))
    y = system._replace(multiply=operator(space, system)).solve_scaled(space, unit, tolerance)
    return weigh(system.scaling.columns, choose(nonzero, vectors.scale(length, y), y))
