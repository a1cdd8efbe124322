"""Linear least squares with the Jacobian at one point, solved as exactly as rounding allows.

The steps of a fit are damped or truncated, so they can miss a direction in which the cost still has
far to fall. The certificate must not, and uses these solvers. All vectors here are flat and real.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.numpy.linalg import norm

from cgjax.core import flat, manual_axes
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector
from cgjax.fitting.jacobian import ByProducts, Linearised
from cgjax.linalg import orthogonal
from cgjax.linalg.sparse import SparseMatrix

# A column of J counts as dependent on the others if they leave this many roundings of it.
DEPENDENT = 16.0
# One matrix-free solve makes at most this many products with JᵀJ.
MOST_PRODUCTS = 1000
# A random vector has no part in the null space if no entry of it is left above this size.
RESOLVED = 1e-3

Map = Callable[[jax.Array], jax.Array]


class Solved(NamedTuple):
    """The z that minimises ‖b + A·z‖, with that remainder and the products that it took."""

    z: jax.Array
    remainder: jax.Array
    products: Scalar


class System(NamedTuple):
    """The matrix A: J with further rows below it, and columns of length 1 or, if held, 0.

    Attributes:
        units: The change of each unknown for which z is 1, or 0 for a column of zeros.
        multiply: z ↦ A·z.
        solve: (b, guess) ↦ `Solved`. It may stop once z is within `RESOLVED` of the guess.
        recipes: Those of A's `Basis`, or None if J is not a matrix.
        rank: The rank of A, or None if it is not known.
        weakest: About the least singular value of its independent columns, or 1 if not known.
    """

    units: jax.Array
    multiply: Map
    solve: Callable[[jax.Array, jax.Array | None], Solved]
    recipes: jax.Array | None
    rank: Scalar | None
    weakest: Scalar | float

    @property
    def is_singular(self) -> Scalar:
        """Whether the columns that are not zero are known to be dependent."""
        if self.rank is None:
            return jnp.bool(False)
        return self.rank < jnp.sum(self.units > 0, dtype=jnp.int32)


@dataclasses.dataclass(frozen=True)
class DenseLocal:
    """J as a matrix, with the `lengths` of its columns."""

    linear: Linearised
    lengths: jax.Array
    columns: jax.Array
    most_rows = 8

    def multiply(self, step: jax.Array) -> jax.Array:
        """J·step."""
        return flat.multiply(step, self.columns)

    def multiply_adjoint(self, change: jax.Array) -> jax.Array:
        """Jᵀ·change."""
        return flat.multiply(self.columns, change)

    def terms(self, x: jax.Array, random: jax.Array) -> jax.Array:
        """For each residual, the size of the terms Jᵢⱼxⱼ before they cancel."""
        return flat.multiply(abs(x), abs(self.columns))

    def system(self, rows: jax.Array, held: jax.Array) -> System:
        """The system with these further rows, in which the `held` unknowns do not move."""
        units = _units(self.lengths, rows, held)
        columns = jnp.concatenate([self.columns, rows.T], 1) * units[:, None]
        basis = orthogonal.basis(columns, DEPENDENT * self.linear.problem.space.eps)

        def solve(b: jax.Array, guess: jax.Array | None) -> Solved:
            coordinates = flat.multiply(basis.q, b)
            z = -flat.multiply(coordinates, basis.recipes)
            return Solved(z, b - flat.multiply(coordinates, basis.q), jnp.int32(0))

        return System(
            units=units,
            multiply=lambda z: flat.multiply(z, columns),
            solve=solve,
            recipes=basis.recipes,
            rank=basis.rank,
            weakest=1 / abs(basis.recipes).max(),
        )


@dataclasses.dataclass(frozen=True)
class MatrixFreeLocal:
    """J by its products, with estimated `lengths`. It has the methods of `DenseLocal`."""

    linear: ByProducts
    lengths: jax.Array
    # Each further row takes as much memory as x.
    most_rows = 2

    def multiply(self, step: jax.Array) -> jax.Array:
        linear = self.linear
        return flat.flatten(linear.problem.space, linear.multiply(flat.unflatten(step, linear.x)))

    def multiply_adjoint(self, change: jax.Array) -> jax.Array:
        linear = self.linear
        product = linear.multiply_adjoint(flat.unflatten(change, linear.residuals))
        return flat.flatten(linear.problem.space, product)

    def terms(self, x: jax.Array, random: jax.Array) -> jax.Array:
        return 2 * abs(self.multiply(random * x))

    def system(self, rows: jax.Array, held: jax.Array) -> System:
        problem, x, units = self.linear.problem, self.linear.x, _units(self.lengths, rows, held)
        space = problem.space

        def restrict(v: Vector) -> Vector:
            return flat.unflatten(jnp.where(units > 0, flat.flatten(space, v), 0), v)

        objective = problem.objective
        if isinstance(matrix := objective.precondition, SparseMatrix):
            # Where J has a null space, an exact factor would magnify rounding beyond any true step.
            damped = dataclasses.replace(matrix, damping=space.eps**0.5)
            objective = dataclasses.replace(objective, precondition=damped)
        given = objective.preconditioner_at(space, x, restrict)

        def multiply(z: jax.Array) -> jax.Array:
            return jnp.concatenate([self.multiply(units * z), flat.multiply(rows, units * z)])

        def multiply_adjoint(b: jax.Array) -> jax.Array:
            of_residuals, of_rows = jnp.split(b, [len(b) - len(rows)])
            return units * (self.multiply_adjoint(of_residuals) + flat.multiply(of_rows, rows))

        def precondition(g: jax.Array) -> jax.Array:
            assert given is not None
            scales = jnp.where(units > 0, 1 / units, 0)
            scales /= scales.max()
            return scales * flat.flatten(space, given(flat.unflatten(scales * g, x)))

        solve = functools.partial(
            _cgls, space, multiply, multiply_adjoint, given and precondition, len(units)
        )
        return System(units, multiply, solve, recipes=None, rank=None, weakest=1.0)


class _Iteration(NamedTuple):
    """What one iteration of CGLS hands to the next. `steps` counts those since its last restart."""

    solved: Solved
    direction: jax.Array
    last_slope: Scalar
    steps: Scalar
    is_preconditioned: Scalar
    going: Scalar


def _cgls(
    space: Space,
    multiply: Map,
    multiply_adjoint: Map,
    precondition: Map | None,
    size: int,
    b: jax.Array,
    guess: jax.Array | None,
) -> Solved:
    """`System.solve` by CGLS (Hestenes and Stiefel, 1952), which avoids squaring the condition.

    A poor preconditioner can hide a direction, so if it does not finish, plain CGLS goes on.
    """
    limit, least = min(10 * size + 50, MOST_PRODUCTS), space.eps * norm(b)

    def iterate(state: _Iteration) -> _Iteration:
        z, remainder, products = state.solved
        g, left = multiply_adjoint(remainder), norm(remainder)
        downhill = (
            -g if precondition is None else -jnp.where(state.is_preconditioned, precondition(g), g)
        )
        slope = flat.multiply(g, downhill)
        direction = downhill + jnp.where(
            state.steps > 0, slope / state.last_slope * state.direction, 0
        )
        unit_direction = direction / norm(direction)
        image = multiply(unit_direction)
        alpha = -flat.multiply(remainder, image) / flat.multiply(image, image)
        # A preconditioner has no slow directions to wait for, and cannot reduce what is rounding.
        roundings = jnp.where(state.is_preconditioned, space.scalar(DEPENDENT), 1)
        is_solved = (left <= least) | (norm(g) <= roundings * space.eps * left)
        moves = ~is_solved & jnp.isfinite(alpha) & (norm(image) > DEPENDENT * space.eps)
        # A preconditioner can also lead far into a null space, on a slope that is only rounding.
        moves &= ~state.is_preconditioned | (
            abs(flat.multiply(remainder, image)) > space.eps * left
        )
        z = jnp.where(moves, z + alpha * unit_direction, z)
        is_solved |= guess is not None and abs(z - guess).max() <= RESOLVED
        gives_up = ~moves | (state.steps + 1 >= limit)
        return _Iteration(
            solved=Solved(z, jnp.where(moves, remainder + alpha * image, remainder), products + 1),
            direction=direction,
            last_slope=slope,
            steps=jnp.where(gives_up, 0, state.steps + 1),
            is_preconditioned=state.is_preconditioned & ~gives_up,
            going=~is_solved & (state.is_preconditioned | ~gives_up),
        )

    zeros = jnp.zeros_like(b, shape=size)
    first = _Iteration(
        solved=Solved(zeros, b, jnp.int32(0)),
        direction=zeros,
        last_slope=space.scalar(1),
        steps=jnp.int32(0),
        is_preconditioned=jnp.bool(precondition is not None),
        going=least > 0,
    )
    first = manual_axes.vary(first, space.separate_axes)
    return jax.lax.while_loop(lambda state: state.going, iterate, first).solved


Local = DenseLocal | MatrixFreeLocal


def _units(of_jacobian: jax.Array, rows: jax.Array, held: jax.Array) -> jax.Array:
    """The reciprocal length of each column with the further rows, or 0 if there is none to use."""
    units = 1 / jnp.maximum(of_jacobian, abs(rows).max(0))
    return jnp.where(held | ~jnp.isfinite(units), 0, units)
