"""The Gauss–Newton model ½‖r + Js‖² of the cost, with a dense Jacobian or with its products.

Both measure a step by ‖D·s‖, where Dⱼ is the greatest length that column j of J has had (Moré,
1978). That makes a solve independent of the units of the unknowns, and keeps an unknown from
running off to where the residuals no longer depend on it.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import flat, manual_axes, vectors
from cgjax.core.branching import update_if
from cgjax.core.objective import Iterate
from cgjax.core.problem import Problem
from cgjax.core.space import Space
from cgjax.core.vectors import Operator, Scalar, Vector, blockwise, choose, magnitudes
from cgjax.fitting import amplitudes
from cgjax.fitting.cost import cost_of
from cgjax.fitting.jacobian import ByColumns, ByProducts, lengths
from cgjax.fitting.local import DEPENDENT, DenseLocal, MatrixFreeLocal
from cgjax.fitting.site import ROUNDINGS
from cgjax.geometry.protocol import Geometry
from cgjax.linalg import orthogonal
from cgjax.linalg.equilibration import weigh
from cgjax.linalg.sampling import SAMPLES, random_vector
from cgjax.trust_region import bounded, steihaug, truncated
from cgjax.trust_region.factored import Factorisation
from cgjax.trust_region.marquardt import Marquardt
from cgjax.trust_region.protocol import Path, Plan, Request, Solution
from cgjax.trust_region.steihaug import Steihaug

# Under a robust loss, the model gives each residual at least this fraction of the curvature that
# reweighted least squares would.
LEAST_CURVATURE = 0.1
# The second derivative of r along a step is a difference over this fraction of the step.
SPACING = 0.1
# A path's first trial is short enough that its bend is at most this fraction of its step. That is
# Transtrum and Sethna's limit of 0.75 on twice the acceleration.
MOST_BEND = 0.75 / 4
# The first trial is at least this fraction of the step. A bend that needs less is left out.
SHORTEST_FIRST_TRIAL = 0.1
# A full Gauss–Newton step gets no bend if the last step's agreement was this close to 1.
CLOSE_AGREEMENT = 0.1
# No bend is sought if the forecast fall is within this multiple of the noise in f.
NEAR_NOISE = 1e4
# The step of the amplitudes is at most this many times ‖r‖, so that two cannot cancel each other.
AMPLITUDE_RADIUS = 3.0
# A length estimated from random vectors is trusted only beyond this factor from the typical one.
SAMPLING_ERROR = 2.0


class DenseMemory(NamedTuple):
    """What Levenberg–Marquardt keeps from one iterate to the next.

    Attributes:
        lengths: The diagonal of D.
        were_too_small: Whether the last path solved for the amplitudes alone.
        were_too_large: Whether it set them to zero.
    """

    lengths: jax.Array
    were_too_small: Scalar
    were_too_large: Scalar


@dataclasses.dataclass(frozen=True)
class DenseGaussNewton:
    """A `Model`: Levenberg–Marquardt, with geodesic acceleration (Transtrum and Sethna, 2012)."""

    bends, finds_saddles, leaves_edges = True, False, False

    def init(self, problem: Problem, x: Vector) -> DenseMemory:
        zeros, no = jnp.zeros_like(flat.flatten(problem.space, x)), jnp.bool(False)
        return DenseMemory(lengths=zeros, were_too_small=no, were_too_large=no)

    def gradient(self, problem: Problem, x: Vector) -> Vector:
        """Jᵀr, by a way that is finite where JAX's gradient of the cost is not."""
        local = self.local(problem, x)
        residual = flat.flatten(problem.space, local.linear.weighted_residuals())
        return flat.unflatten(local.multiply_adjoint(residual), x)

    def local(self, problem: Problem, x: Vector) -> DenseLocal:
        """J at x, for the certificate."""
        linear = ByColumns.at(problem, x, LEAST_CURVATURE)
        columns = linear.columns()
        return DenseLocal(linear, lengths(columns), columns)

    def sample(self, problem: Problem, x: Vector) -> Any:
        return ByColumns.at(problem, x, LEAST_CURVATURE).columns()

    def plan(
        self,
        problem: Problem,
        geometry: Geometry,
        memory: DenseMemory,
        at: Iterate,
        request: Request,
    ) -> Plan:
        space, face = problem.space, geometry.face(at.x, at.g)
        local, g = self.local(problem, at.x), face.gradient(at.g)
        linear, columns = local.linear, local.columns
        x, residual = flat.flatten(space, at.x), flat.flatten(space, linear.weighted_residuals())
        present, misfit = local.lengths, jnp.sqrt(2 * at.value)
        # The columns are factored at length 1, where no square can underflow.
        units = jnp.where(present > 0, present, 1)
        factors = orthogonal.factor(columns * (1 / units)[:, None], residual, DEPENDENT * space.eps)

        is_first = request.radius == 0
        room = jnp.where(is_first | memory.were_too_large, request.spare_calls, 0)
        found = amplitudes.find(local, jnp.linalg.norm(factors.b), room)
        zeroes, grows = found.are_too_large & is_first, found.are_too_small
        # The lengths and the radius from before a change of amplitudes say nothing after it.
        is_fresh = is_first | memory.were_too_large | memory.were_too_small
        request = request._replace(radius=jnp.where(is_fresh, 0, request.radius))
        greatest = jnp.where(is_fresh, present, jnp.maximum(memory.lengths, present))
        memory = DenseMemory(lengths=greatest, were_too_small=grows, were_too_large=zeroes)
        scales = jnp.where(greatest > 0, greatest, 1)
        radius = _radius(request, flat.length(scales * x), misfit)
        radius = jnp.where(grows, AMPLITUDE_RADIUS * misfit, radius)

        moving = flat.unflatten((found.mask | ~grows).astype(space.dtype), at.x)
        restrict: Operator = lambda v: face.restrict(_masked(moving, v))  # noqa: E731
        factors = factors._replace(r=factors.r * (units / scales)[None])
        subproblem = Marquardt(space, at.x, factors, scales, radius)
        solution, met_bound, *_ = bounded.solve(problem, subproblem, at.x, g, restrict)
        to_zero = flat.unflatten(jnp.where(found.mask, -x, 0), at.x)
        solution = choose(zeroes, solution._replace(step=to_zero, curvature=misfit**2), solution)
        length = flat.length(scales * flat.flatten(space, solution.step))
        path = _path(space, g, solution, length, radius, misfit * flat.length(present * x))

        doubtful = (solution.damping > 0) | (jnp.abs(request.agreed - 1) > CLOSE_AGREEMENT)
        noise = request.noise + space.eps * path.sensitivity
        wanted = doubtful & (path.forecast(path.first_alpha) > NEAR_NOISE * noise)
        wanted &= (request.spare_calls > found.calls) & jnp.logical_not(met_bound | grows | zeroes)

        def bent(_: Any) -> tuple[Vector, Scalar]:
            near = cost_of(problem).residuals(
                geometry.retract(at.x, vectors.scale(SPACING, path.step))
            )
            change = linear.change_to(near)
            change -= SPACING * flat.multiply(flat.flatten(space, path.step), columns)
            bend = subproblem.response(face.restrict, change / SPACING**2, solution.damping)
            alpha = MOST_BEND * length / flat.length(scales * flat.flatten(space, bend))
            bend = choose(alpha > SHORTEST_FIRST_TRIAL, bend, vectors.zeros_like(bend))
            return bend, jnp.fmin(jnp.maximum(alpha, SHORTEST_FIRST_TRIAL), 1)

        bend, alpha = update_if(wanted, bent, (vectors.zeros_like(g), path.first_alpha))
        path = path._replace(bend=bend, first_alpha=alpha)
        return Plan(path, memory, solution.products, found.calls + wanted.astype(jnp.int32))


class MatrixFreeMemory(NamedTuple):
    """The diagonal of D, estimated by random vectors, and any sparse factor."""

    lengths: Vector
    kept: Factorisation | None


@dataclasses.dataclass(frozen=True)
class MatrixFreeGaussNewton:
    """A `Model`: truncated CG on products with J and Jᵀ."""

    bends, finds_saddles, leaves_edges = False, False, False

    def init(self, problem: Problem, x: Vector) -> MatrixFreeMemory:
        return MatrixFreeMemory(vectors.zeros_like(magnitudes(x)), truncated.first_kept(problem))

    def sample(self, problem: Problem, x: Vector) -> Any:
        return _for_products(problem, x).multiply(x)

    def gradient(self, problem: Problem, x: Vector) -> Vector:
        return _for_products(problem, x).gradient()

    def local(self, problem: Problem, x: Vector) -> MatrixFreeLocal:
        linear = _for_products(problem, x)
        sampled = flat.for_both_parts(_sampled_lengths(problem.space, linear), x)
        return MatrixFreeLocal(linear, flat.flatten(problem.space, sampled))

    def plan(
        self,
        problem: Problem,
        geometry: Geometry,
        memory: MatrixFreeMemory,
        at: Iterate,
        request: Request,
    ) -> Plan:
        space, face = problem.space, geometry.face(at.x, at.g)
        linear, g = _for_products(problem, at.x), face.gradient(at.g)
        present = _sampled_lengths(space, linear)
        greatest = blockwise(jnp.maximum, memory.lengths, present)
        greatest = choose(request.radius > 0, greatest, present)
        scales, misfit = _evened(space, greatest), jnp.sqrt(2 * at.value)
        radius = _radius(request, space.length(weigh(scales, at.x)), misfit)

        multiply: Operator = lambda v: linear.multiply_adjoint(linear.multiply(v))  # noqa: E731
        forcing = steihaug.forcing(space, at.norm, request.peak_norm)
        plain = Steihaug(problem, g, multiply, None, scales, radius, forcing)
        solution, _, kept, reach = truncated.solve(
            plain, problem.objective, at.x, g, face.restrict, memory.kept
        )
        length, terms = space.length(weigh(scales, solution.step)), weigh(present, at.x)
        path = _path(space, g, solution, length, reach * radius, misfit * space.length(terms))
        return Plan(path, MatrixFreeMemory(greatest, kept), solution.products)


FitModel = DenseGaussNewton | MatrixFreeGaussNewton


def _masked(mask: Vector, v: Vector) -> Vector:
    """v with zeros where the mask has them. The parts of a complex number are masked separately."""
    parts = zip(flat.real_parts(mask), flat.real_parts(v), strict=True)
    return flat.from_real_parts([keep * part for keep, part in parts], v)


def _for_products(problem: Problem, x: Vector) -> ByProducts:
    return ByProducts.at(problem, x, LEAST_CURVATURE)


def _radius(request: Request, scaled_size: Scalar, misfit: Scalar) -> Scalar:
    """The first radius lets the unknowns move by their own size or, from zero, cancel r."""
    first = jnp.where(
        scaled_size > jnp.finfo(misfit.dtype).eps ** 0.5 * misfit, scaled_size, misfit
    )
    return jnp.where(request.radius > 0, request.radius, first)


def _path(
    space: Space, g: Vector, solution: Solution, length: Scalar, radius: Scalar, terms: Scalar
) -> Path:
    """The straight path. `terms` is ‖r‖ times the size of the terms that r is made of."""
    slope, one, no = space.dot(g, solution.step), space.scalar(1), jnp.asarray(False)
    sensitivity = jnp.where(jnp.isfinite(terms), ROUNDINGS * terms, 0)
    return Path(
        solution.step,
        None,
        slope,
        solution.curvature,
        length,
        radius,
        one,
        sensitivity,
        no,
    )


def _sampled_lengths(space: Space, linear: ByProducts) -> Vector:
    """About the length of each column of J. It is the typical size of that entry of Jᵀ·random."""

    def add_sample(seed: Scalar, mean: Vector) -> Vector:
        random = random_vector(Space.of(linear.residuals), linear.residuals, seed)
        return vectors.add_scaled(mean, 1 / SAMPLES, magnitudes(linear.multiply_adjoint(random)))

    zero = manual_axes.vary(vectors.zeros_like(magnitudes(linear.x)), space.separate_axes)
    mean = jax.lax.fori_loop(1, 1 + SAMPLES, add_sample, zero)
    return blockwise(lambda block: jnp.where(jnp.isfinite(block), block, 0), mean)


def _evened(space: Space, estimates: Vector) -> Vector:
    """The estimates, drawn towards their geometric mean by up to their error.

    Otherwise that error would worsen the condition of a problem that is already well scaled.
    """
    known = blockwise(lambda block: block > 0, estimates)
    logs = blockwise(lambda block: jnp.log(jnp.where(block > 0, block, 1)), estimates)
    total, count = space.reduce([logs, known])
    typical = jnp.exp(total / jnp.maximum(count, 1))

    def drawn(block: jax.Array) -> jax.Array:
        centre = typical.astype(block.dtype)
        near = jnp.clip(centre, block / SAMPLING_ERROR, block * SAMPLING_ERROR)
        return jnp.where(block > 0, near, centre)

    return blockwise(drawn, estimates)
