"""The cost ½Σ C²·ρ(|rᵢ|²/C²) of residuals r, for SciPy's losses ρ and its `f_scale` C."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from cgjax.core import flat, vectors
from cgjax.core.problem import Problem
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, real_product
from cgjax.linalg.sparse import SparseMatrix

LOSSES: dict[str, Callable[[jax.Array], jax.Array]] = {
    "linear": lambda z: z,
    # This is 2(√(1 + z) − 1), without the cancellation at small z.
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cost:
    """The objective of a fit: x ↦ (cost, aux). Its `aux` begins with the user's own residuals.

    Attributes:
        outputs: x ↦ a list of the residuals' arrays, followed by those of the user's `aux`.
        scale: C, or None for the linear loss.
        count: The number of arrays of residuals.
        loss: The name of ρ.
        unit: A power of two by which r and C are divided, so that their squares stay in range. The
            cost is then in units of its square. None stands for 1.
        padding: The number of residuals that are only zeros, for padding or missing data.
    """

    outputs: Callable[[Vector], list[jax.Array]]
    scale: Scalar | None
    count: int = dataclasses.field(metadata={"static": True})
    loss: str = dataclasses.field(metadata={"static": True})
    unit: Scalar | None = None
    padding: Scalar | None = None

    def __call__(self, x: Vector) -> tuple[Scalar, list[jax.Array]]:
        outputs = self.outputs(x)
        return self.of_residuals(self.residuals_in(outputs)), outputs

    def residuals(self, x: Vector) -> Vector:
        """r(x) in the cost's unit, with a block for each of its arrays."""
        return self.residuals_in(self.outputs(x))

    def residuals_in(self, outputs: list[jax.Array]) -> Vector:
        """`residuals`, from the `aux` of a call. Narrow floats are widened, to hold squares."""
        blocks = tuple(
            block if jnp.finfo(block.dtype).bits >= 32 else block.astype(jnp.float32)
            for block in outputs[: self.count]
        )
        return blocks if self.unit is None else vectors.scale(1 / self.unit, blocks)

    def real_rows(self, residuals: Vector) -> Scalar | int:
        """The number of the user's residuals, with a complex one counted twice."""
        zeros = 0 if self.padding is None else self.padding
        return sum((block.size - zeros) * (1 + jnp.iscomplexobj(block)) for block in residuals)

    def without_rows(self, count: Scalar) -> "Cost":
        """The cost of which this many more residuals are only zeros."""
        return dataclasses.replace(
            self, padding=count + (0 if self.padding is None else self.padding)
        )

    def of_residuals(self, residuals: Vector) -> Scalar:
        """The cost of these residuals."""
        dtype = Space.of(residuals).dtype
        return jnp.asarray(sum(jnp.sum(self._terms(_squares(r, dtype))) for r in residuals) / 2)

    def unit_for(self, space: Space, outputs: list[jax.Array]) -> Scalar:
        """The unit in which the cost at these outputs is near 1. It is 1 if they allow none."""
        blocks = tuple(outputs[: self.count])
        size = space.scalar(Space.of(blocks).max_norm(blocks))
        if self.scale is not None:  # Beyond C, a robust cost grows at most linearly.
            size = jnp.sqrt(size) * jnp.sqrt(jnp.minimum(size, self.scale))
        return flat.power_of_two(jnp.where((size > 0) & (size < jnp.inf), size, 1))

    def weights(self, residuals: Vector, least: float) -> tuple[Vector, Vector] | None:
        """The factors for the rows of J and of r that make ½‖r + Js‖² a model of a robust cost.

        They give the model the cost's slope, and its curvature ρ′ + 2zρ″ along each residual
        (Triggs and others, 2000). That can be negative, so it is at least the fraction `least` of
        ρ′. The linear loss needs no factors.
        """
        if self.scale is None:
            return None
        rho, rows, values = LOSSES[self.loss], [], []
        for block in residuals:
            z = _squares(block, self.scale.dtype) / self._squared_scale()
            slope, bend = jax.jvp(jax.grad(lambda z: jnp.sum(rho(z))), (z,), (z,))
            rows.append(jnp.sqrt(jnp.maximum(slope + 2 * bend, least * slope)))
            values.append(jnp.where(slope > 0, slope / rows[-1], 0))
        return tuple(rows), tuple(values)

    def _terms(self, squares: jax.Array) -> jax.Array:
        if self.scale is None:
            return squares
        squared_scale = self._squared_scale().astype(squares.dtype)
        return squared_scale * LOSSES[self.loss](squares / squared_scale)

    def _squared_scale(self) -> Scalar:
        assert self.scale is not None
        if self.unit is None:
            return self.scale**2
        # Every loss is linear so far below C, so the cap changes nothing but avoids an overflow.
        return jnp.minimum(self.scale / self.unit, jnp.finfo(self.scale.dtype).max ** 0.3) ** 2


def cost_of(problem: Problem) -> Cost:
    """The cost of a problem that is a fit."""
    assert isinstance(problem.objective.value, Cost)
    return problem.objective.value


def in_unit(problem: Problem, unit: Scalar | None) -> Problem:
    """The fit with its residuals in this unit, and its gradient from one mode alone."""
    cost = dataclasses.replace(cost_of(problem), unit=unit)
    objective = dataclasses.replace(problem.objective, value=cost, retries_forward=False)
    if unit is not None and isinstance(matrix := objective.precondition, SparseMatrix):
        objective = dataclasses.replace(objective, precondition=matrix.given(unit))
    return dataclasses.replace(problem, objective=objective)


def _squares(block: jax.Array, dtype: jnp.dtype) -> jax.Array:
    wide = block if jnp.iscomplexobj(block) else block.astype(dtype)
    return real_product(wide, wide).astype(dtype)
