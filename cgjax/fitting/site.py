"""The point that the certificate examines, and the noise in its cost. Vectors are flat and real."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.numpy.linalg import norm

from cgjax.core import flat
from cgjax.core.problem import Problem
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, choose
from cgjax.fitting.cost import cost_of
from cgjax.fitting.local import Local
from cgjax.linalg.sampling import random_vector
from cgjax.linesearch.interpolation import least_noise

# Each residual is taken to be wrong by this many roundings of its terms.
ROUNDINGS = 4.0


class Lowest(NamedTuple):
    """The lowest point so far that is clearly below the site, or else the site itself."""

    x: jax.Array
    value: Scalar


class Site(NamedTuple):
    """The point that is being examined. Its residuals are in a unit that makes them about 1.

    Attributes:
        local: Its Jacobian.
        sizes: |x|, with 1 for an unknown that is zero.
        far_sizes: The same, or the size of the start if that is greater.
        residual: Its weighted residuals.
        misfit: Their length.
        rounding: The length of the change in them that rounding x, or terms with x, would cause.
        value: Its cost.
        least_noise: The noise in the cost from its own rounding, or as the solve saw it nearby.
        rounding_noise: The further noise that `rounding` causes.
        clear_share: A fall by this share of the cost counts, even if the noise seems larger.
        random: A random vector, with entries of size ½ to 1.
    """

    local: Local
    x: jax.Array
    sizes: jax.Array
    far_sizes: jax.Array
    residual: jax.Array
    misfit: Scalar
    rounding: Scalar
    value: Scalar
    least_noise: Scalar
    rounding_noise: Scalar
    clear_share: Scalar
    random: jax.Array

    @classmethod
    def of(cls, local: Local, measured_noise: Scalar, clear_share: Scalar) -> "Site":
        """The site of `local`."""
        linear, problem = local.linear, local.linear.problem
        space, x = problem.space, flat.flatten(problem.space, linear.x)
        residual = flat.flatten(space, linear.weighted_residuals())
        value = space.scalar(cost_of(problem).of_residuals(linear.residuals))
        sizes = jnp.where(x == 0, 1, abs(x))
        (random,) = random_vector(Space.of((x,)), (x,), 0)
        rounding = norm(space.eps * local.lengths * x)
        # The errors of single residuals have random signs, so their products with r partly cancel.
        first_order = ROUNDINGS * norm(residual * local.terms(space.eps * x, random))
        return cls(
            local=local,
            x=x,
            sizes=sizes,
            far_sizes=jnp.maximum(sizes, abs(flat.flatten(space, problem.x0))),
            residual=residual,
            misfit=norm(residual),
            rounding=rounding,
            value=value,
            least_noise=jnp.maximum(least_noise(space.eps, value), measured_noise),
            rounding_noise=first_order + 2 * rounding**2,
            clear_share=space.scalar(clear_share),
            random=random,
        )

    @property
    def problem(self) -> Problem:
        return self.local.linear.problem

    @property
    def rows(self) -> Scalar | int:
        """The number of residuals."""
        return cost_of(self.problem).real_rows(self.local.linear.residuals)

    def noise(self, x: jax.Array | None = None) -> Scalar:
        """The error of the cost at the site, or of a comparison with that at x."""
        here = self.least_noise + self.rounding_noise
        if x is None:
            return here
        error = norm(self.problem.space.eps * self.local.lengths * x)
        typical = self.misfit / jnp.sqrt(self.problem.space.scalar(self.rows))
        further = jnp.maximum(error - self.rounding, 0)
        return here + further * (ROUNDINGS * typical + 2 * (error + self.rounding))

    def lower(self, lowest: Lowest, x: jax.Array, value: Scalar) -> Lowest:
        """The lowest point, after x has been evaluated."""
        is_clear = value < self.value - jnp.minimum(self.noise(x), self.clear_share * self.value)
        return choose(is_clear & (value < lowest.value), Lowest(x, value), lowest)

    def inside(self, x: jax.Array) -> tuple[Vector, jax.Array]:
        """The nearest point within the bounds, as a vector and flat."""
        point = self.problem.inside(flat.unflatten(x, self.local.linear.x))
        return point, flat.flatten(self.problem.space, point)
