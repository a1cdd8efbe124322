"""The cost ½Σ C²·ρ(|rᵢ|²/C²) of residuals r, for SciPy's losses ρ and its `f_scale` C."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector, real_product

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
    """The objective of a fit: x ↦ (cost, aux). Its `aux` begins with the residuals.

    Attributes:
        outputs: x ↦ a list of the residuals' arrays, followed by those of the user's `aux`.
        scale: C, or None for the linear loss.
        count: The number of arrays of residuals.
        loss: The name of ρ.
    """

    outputs: Callable[[Vector], list[jax.Array]]
    scale: Scalar | None
    count: int = dataclasses.field(metadata={"static": True})
    loss: str = dataclasses.field(metadata={"static": True})

    def __call__(self, x: Vector) -> tuple[Scalar, list[jax.Array]]:
        outputs = self.outputs(x)
        blocks = outputs[: self.count]
        # A sum of squares soon overflows the narrowest floats.
        dtype = max(
            [jnp.finfo(jnp.float32), *(jnp.finfo(b.dtype) for b in blocks)], key=_bits
        ).dtype
        total = sum(jnp.sum(self._terms(_squares(block, dtype))) for block in blocks)
        return jnp.asarray(total / 2), outputs

    def residuals(self, x: Vector) -> Vector:
        """r(x), with a block for each of its arrays."""
        return tuple(self.outputs(x)[: self.count])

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
            z = _squares(block, self.scale.dtype) / self.scale**2
            slope, bend = jax.jvp(jax.grad(lambda z: jnp.sum(rho(z))), (z,), (z,))
            rows.append(jnp.sqrt(jnp.maximum(slope + 2 * bend, least * slope)))
            values.append(jnp.where(slope > 0, slope / rows[-1], 0))
        return tuple(rows), tuple(values)

    def _terms(self, squares: jax.Array) -> jax.Array:
        if self.scale is None:
            return squares
        unit = self.scale.astype(squares.dtype) ** 2
        return unit * LOSSES[self.loss](squares / unit)


def cost_of(problem: Problem) -> Cost:
    """The cost of a problem that is a fit."""
    assert isinstance(problem.objective.value, Cost)
    return problem.objective.value


def _bits(info: jnp.finfo) -> int:
    return info.bits


def _squares(block: jax.Array, dtype: jnp.dtype) -> jax.Array:
    wide = block if jnp.iscomplexobj(block) else block.astype(dtype)
    return real_product(wide, wide).astype(dtype)
