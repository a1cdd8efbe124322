"""Whether the implicit function theorem applies at a computed solution.

It asks that ∂g/∂x be invertible on the free unknowns, and that each held one be pressed against
its bound. That is at the exact solution, which a Newton step from the computed one stands in for.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, vectors
from cgjax.core.box import Box
from cgjax.core.objective import Objective
from cgjax.core.space import Space
from cgjax.core.vectors import Operator, Scalar, Vector, blockwise, choose, magnitudes
from cgjax.implicit.active_set import ActiveSet
from cgjax.implicit.jacobian import Jacobian, transpose
from cgjax.linalg import refinement
from cgjax.linalg.equilibration import Scaling, equilibrate, reciprocal, weigh
from cgjax.linalg.probing import random_vector, row_sizes

MAX_REVISIONS = 10  # of the active set
NEWTON_ERROR = 1e-3  # of the Newton step, as a fraction of it
# A Newton step towards a singular solution changes the Jacobian by at least a half of itself.
MAX_DRIFT = 0.2


class Regularity(NamedTuple):
    """What is known of ∂g/∂x and of the bounds."""

    active: ActiveSet | None
    scaling: Scaling
    condition: Scalar  # the relative error of a linear solve, over its backward error
    invertible: Scalar  # apart from rows and columns that are empty
    strict: Scalar  # the active set is certain, and no bound is weakly active


class _Newton(NamedTuple):
    regularity: Regularity
    step: Vector
    probe: Vector  # the solution for a random right-hand side


def accuracy(space: Space) -> float:
    """The largest estimate of a derivative's relative error that is let pass."""
    return 0.3 * space.eps**0.25


def examine(
    space: Space,
    objective: Objective,
    box: Box | None,
    x: Vector,
    g: Vector,
    symmetric: bool,
    stationary: Scalar,
    slopes_held: Box | None = None,
) -> Regularity:
    """Examine the solution x, at little cost unless it is `stationary`.

    `slopes_held` are the slopes that the box can hold, if not all.
    """
    jacobian = Jacobian.at(objective, x, symmetric)
    if box is None or not symmetric:  # bounds only confine the search for a root
        newton = _newton(space, jacobian, None, g, stationary)
    else:
        newton = _newton_in_box(space, jacobian, box, x, g, stationary, slopes_held)
    found = newton.regularity

    def product_at(fraction: Scalar) -> Vector:
        point = vectors.add_scaled(x, fraction, newton.step)
        moved = Jacobian.at(objective, point if box is None else box.clip(point), symmetric)
        return weigh(found.scaling.rows, moved.on(found.active).multiply(newton.probe))

    def drift(products: jax.Array) -> jax.Array:
        # A kink in g lies to one side of x, whereas a singularity shows on both.
        return jnp.fmin(jnp.abs(products[1] - products[0]), jnp.abs(products[2] - products[0]))

    products = jax.lax.map(product_at, space.scalar([0, 1, -1]))
    steady = space.max_norm(blockwise(drift, products)) <= MAX_DRIFT
    return found._replace(invertible=found.invertible & steady)


def _newton(
    space: Space, jacobian: Jacobian, active: ActiveSet | None, g: Vector, wanted: Scalar
) -> _Newton:
    """The Newton step of the free unknowns, and an estimate of the condition number.

    A singular system can still be solved for some right-hand sides, such as zero, but not for a
    random one. The size of that solution is the estimate (Kenney and Laub, 1994).
    """
    jacobian = jacobian.on(active)
    transposed = None if jacobian.symmetric else transpose(jacobian.multiply, g)
    scaling = equilibrate(space, jacobian.multiply, transposed, g)
    system = jacobian.system(scaling)
    downhill = vectors.scale(-1.0, g if active is None else active.project(g))
    sides = weigh(reciprocal(scaling.rows), random_vector(space, g, 0)), downhill
    solutions, errors = jax.lax.map(
        lambda b: refinement.solve(space, system, b, max(space.eps**0.5, 4 * space.eps)),
        blockwise(lambda *pair: jnp.where(wanted, jnp.stack(pair), 0), *sides),
    )
    probe, step = (tuple(block[i] for block in solutions) for i in range(2))
    condition = jnp.maximum(1, space.max_norm(weigh(reciprocal(scaling.columns), probe)))
    square = ~_any(space, blockwise(lambda r, c: (r == 0) != (c == 0), *scaling))
    invertible = square & (condition * jnp.maximum(errors[0], space.eps) <= accuracy(space))
    return _Newton(Regularity(active, scaling, condition, invertible, wanted), step, probe)


def _newton_in_box(
    space: Space,
    jacobian: Jacobian,
    box: Box,
    x: Vector,
    g: Vector,
    wanted: Scalar,
    slopes_held: Box | None,
) -> _Newton:
    """The same, with the active set revised until the step agrees with it."""

    def after(step: Vector) -> Vector:
        change = jacobian.multiply(step)  # not finite in the row of an infinite slope
        return blockwise(lambda a, b: a + jnp.where(jnp.isfinite(b), b, 0), g, change)

    def revise(carry: tuple[_Newton, ActiveSet, Scalar]) -> tuple[_Newton, ActiveSet, Scalar]:
        _, active, count = carry
        to_bounds = vectors.subtract(active.place(box, x), x)
        newton = _newton(space, jacobian, active, after(to_bounds), wanted)
        found, step = newton.regularity, blockwise(jnp.add, newton.step, to_bounds)
        solution = blockwise(jnp.add, x, step), after(step)
        revised = choose(found.invertible, active.revised(box, *solution), active)
        changed = _any(space, blockwise(jnp.not_equal, revised.held, active.held))
        errors = _errors(space, jacobian.multiply, found.scaling, x, step)
        weak = _any(space, active.weakly_active(box, *solution, *errors))
        if slopes_held is not None:
            weak |= _any(space, active.overloaded(slopes_held, solution[1], errors[1]))
        found = found._replace(strict=wanted & ~changed & ~weak)
        count = jnp.where(wanted & changed, count + 1, MAX_REVISIONS)
        return newton._replace(regularity=found), revised, count

    guess, no = ActiveSet.guess(box, x, g), jnp.asarray(False)
    unscaled = Scaling(magnitudes(x), magnitudes(x))
    blank = _Newton(Regularity(guess, unscaled, space.scalar(1), no, no), x, x)
    return jax.lax.while_loop(
        lambda carry: carry[2] < MAX_REVISIONS,
        revise,
        manual_axes.vary((blank, guess, jnp.int32(0)), space.lanes),
    )[0]


def _errors(
    space: Space, multiply: Operator, scaling: Scaling, x: Vector, step: Vector
) -> tuple[Vector, Vector]:
    """How far x and g, after the Newton step, may be from those of the exact solution."""
    own = vectors.add_scaled(
        vectors.scale(4 * space.eps, magnitudes(x)), NEWTON_ERROR, magnitudes(step)
    )
    g_error = row_sizes(space, multiply, blockwise(lambda e, v: e.astype(v.dtype), own, x))
    return weigh(scaling.rows, weigh(scaling.columns, g_error)), g_error


def _any(space: Space, marks: Vector) -> Scalar:
    return space.reduce([marks])[0] > 0
